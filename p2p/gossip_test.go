package p2p

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

func TestGossipIsRelayedByHubs(t *testing.T) {
	eachTransport(t, func(t *testing.T, listen ...string) {
		r := newRoster()
		newHub(t, r, "hub", listen...).topic(acceptAll)
		a, b := newMember(t, r, "a", listen...), newMember(t, r, "b", listen...)
		atA := a.topic(acceptAll)
		atB := b.topic(func(from peer.ID, _ []byte) Verdict {
			if from != a.Self() {
				t.Errorf("the author is given as %s", from)
			}
			return Accept
		})
		tell(t, atA, atB, "hello")

		for _, text := range []string{"same", "same", strings.Repeat("x", maxMessageSize)} {
			check(t, atA.Publish(t.Context(), []byte(text)))
			for _, topic := range []*Topic{atA, atB} {
				_, err := await(patient(t), topic, text)
				check(t, err)
			}
		}
		if a.host.Connected(b.Self()) {
			t.Error("gossip connected two plain members")
		}
	})
}

func TestOneHubRelaysToFiftyMembers(t *testing.T) {
	r := newRoster()
	atHub := newHub(t, r, "hub").topic(acceptAll)
	var topics []*Topic
	for i := range 50 {
		topics = append(topics, newMember(t, r, fmt.Sprint("member", i)).topic(acceptAll))
	}
	for _, topic := range topics {
		awaitReader(t, atHub, topic)
	}
	// A message can miss a member at the moment that it enters the mesh, which
	// each does once.
	sent, streak := 0, 0
	eventually(t, "20 messages in a row reach everyone", func() bool {
		sent, streak = sent+1, streak+1
		text := fmt.Sprint(sent)
		check(t, topics[0].Publish(t.Context(), []byte(text)))
		ctx, cancel := context.WithTimeout(t.Context(), slack)
		defer cancel()
		for _, topic := range topics {
			if _, err := await(ctx, topic, text); err != nil {
				streak = 0
			}
		}
		return streak == 20
	})
}

func TestBurst(t *testing.T) {
	r := newRoster()
	atHub, atMember := newHub(t, r, "hub").topic(acceptAll), newMember(t, r, "member").topic(acceptAll)
	awaitReader(t, atMember, atHub)
	const burst = ownBurst
	for i := range burst {
		check(t, atMember.Publish(t.Context(), fmt.Append(nil, i)))
	}
	for _, topic := range []*Topic{atHub, atMember} {
		ctx, seen := patient(t), map[string]bool{}
		for len(seen) < burst {
			data, err := topic.Next(ctx)
			if err != nil {
				t.Fatalf("after %d of %d messages: %v", len(seen), burst, err)
			}
			seen[string(data)] = true
		}
	}
}

func byText(_ peer.ID, data []byte) Verdict {
	switch string(data) {
	case "bad":
		return Reject
	case "stale":
		return Ignore
	}
	return Accept
}

func TestPublishFailures(t *testing.T) {
	r := newRoster()
	hub := newHub(t, r, "hub")
	topic := hub.topic(byText)
	for text, want := range map[string]fault.Kind{
		"good":                                fault.None,
		"bad":                                 fault.Invalid,
		"stale":                               fault.Unavailable,
		strings.Repeat("x", maxMessageSize+1): fault.Invalid,
	} {
		if err := topic.Publish(t.Context(), []byte(text)); fault.Of(err) != want {
			t.Errorf("publish %.10q: got %v, want %v", text, err, want)
		}
	}
	if _, err := hub.Topic("news", acceptAll); err == nil {
		t.Error("a topic was joined twice")
	}
}

func TestScoring(t *testing.T) {
	t.Parallel()
	r := newRoster()
	var judged atomic.Int64
	atHub := newHub(t, r, "hub").topic(func(from peer.ID, data []byte) Verdict {
		defer judged.Add(1)
		return byText(from, data)
	})
	liar, laggard := newMember(t, r, "liar").topic(acceptAll), newMember(t, r, "laggard").topic(acceptAll)
	heard := func(from *Topic, text string, wait time.Duration) bool {
		before := judged.Load()
		check(t, from.Publish(t.Context(), []byte(text)))
		deadline := time.Now().Add(wait)
		for judged.Load() == before && sleep(t.Context(), time.Millisecond) && time.Now().Before(deadline) {
		}
		return judged.Load() > before
	}
	awaitReader(t, liar, atHub)
	awaitReader(t, laggard, atHub)

	for sent := range 10 {
		if !heard(liar, "bad", patience) {
			t.Fatalf("cut off after only %d invalid messages", sent)
		}
	}
	for sent := 10; heard(liar, "bad", slack); {
		if sent++; sent > 20 {
			t.Fatal("a peer is still heard after 20 invalid messages")
		}
	}
	for range 30 {
		if !heard(laggard, "stale", patience) {
			t.Fatal("ignored messages were penalised")
		}
	}
	if before := tell(t, laggard, atHub, "good"); len(before) > 0 {
		t.Errorf("delivered %q", before)
	}
}

func TestAuthorMustBeAMember(t *testing.T) {
	ahead, behind := newRoster(), newRoster()
	hub := newHub(t, ahead, "hub")
	behind.addHub(hub.info)
	author, reader := newMember(t, ahead, "author"), newMember(t, behind, "reader")
	ahead.add(reader.Self())
	atHub, atAuthor := hub.topic(acceptAll), author.topic(acceptAll)
	atReader := reader.topic(func(from peer.ID, _ []byte) Verdict {
		if !behind.IsMember(from) {
			t.Errorf("the validator was asked about %s", from)
		}
		return Accept
	})
	tell(t, atHub, atReader, "first")
	for i := range 20 { // enough to cut the hub off, if they counted against it
		tell(t, atAuthor, atHub, fmt.Sprint("early", i))
	}
	if heard := tell(t, atHub, atReader, "second"); slices.ContainsFunc(heard, func(s string) bool { return s != "first" }) {
		t.Errorf("heard %q", heard)
	}
	behind.add(author.Self())
	tell(t, atAuthor, atReader, "now")
}

func TestGossipOutlivesFailedStreams(t *testing.T) {
	t.Parallel()
	r := newRoster()
	hub, member := newHub(t, r, "hub", steady(t, tcpAddr)...), newMember(t, r, "member")
	atHub, atMember := hub.topic(acceptAll), member.topic(acceptAll)
	for i := range 7 { // more often than gossipsub itself would try again
		awaitReader(t, atHub, atMember)
		check(t, hub.gossip.stream(member.Self()).Reset())
		tell(t, atHub, atMember, fmt.Sprint("down", i))
		tell(t, atMember, atHub, fmt.Sprint("up", i))
	}
	hub = hub.restart(hub.ports()...)
	atHub = hub.topic(acceptAll)
	within(t, 2*time.Second, "gossip after a restart", func() {
		tell(t, atHub, atMember, "down")
		tell(t, atMember, atHub, "up")
	})
}
