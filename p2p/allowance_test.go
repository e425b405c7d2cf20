package p2p

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
)

// leave has p keep only n tokens, and get no more.
func (a *allowance) leave(p peer.ID, n int) {
	a.of(p).SetLimit(1e-9)
	a.take(p, int(a.of(p).Tokens())-n)
}

func TestAllowanceForgetsOnlyTheIdle(t *testing.T) {
	a := newAllowance(1e-9, 1)
	a.take("busy", 1)
	for i := range 10_000 {
		a.of(peer.ID(fmt.Sprint(i)))
	}
	if a.take("busy", 1) || len(a.buckets) > 100 {
		t.Fatalf("%d buckets are kept, and the busy one has %g tokens", len(a.buckets), a.of("busy").Tokens())
	}
}

func TestWhoOutrunsItsRationIsNotHeard(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, small, large := newRations(nil), []byte("small"), make([]byte, maxMessageSize)
		heard := func(p peer.ID, data []byte) bool {
			rpc := pubsub.RPC{RPC: pubsubpb.RPC{Publish: []*pubsubpb.Message{{From: []byte(p), Data: data, Seqno: make([]byte, 8)}}}}
			check(t, r.trim(p, &rpc))
			return len(rpc.Publish) > 0
		}
		passed := 0
		for range 60_000 {
			if time.Sleep(time.Millisecond); heard("flooder", small) {
				passed++
			}
		}
		if passed < gossipBurst || passed > 2*gossipBurst {
			t.Errorf("%d messages of a minute's flood passed", passed)
		}
		if time.Sleep(1100 * time.Millisecond); !heard("flooder", small) {
			t.Error("it is not heard after it has stopped")
		}

		own := &Topic{c: &Channel{gossip: &gossip{rations: r}}}
		for i := range 10_000 {
			data := [][]byte{small, small, large}[i%3]
			if time.Sleep(own.Reserve(data)); !heard("honest", data) {
				t.Fatalf("message %d of a member that waits its turn is dropped", i)
			}
		}
	})
}

func TestOnlyTheDataOfAMessageCanBeLarge(t *testing.T) {
	large, seqno := make([]byte, 1000), make([]byte, 8)
	rpc := pubsub.RPC{RPC: pubsubpb.RPC{Publish: []*pubsubpb.Message{
		{From: []byte("p"), Seqno: large},
		{From: []byte("p"), Seqno: seqno, Key: large},
		{From: []byte("p"), Seqno: seqno, Data: large},
	}}}
	if check(t, newRations(nil).trim("p", &rpc)); len(rpc.Publish) != 1 || rpc.Publish[0].Data == nil {
		t.Fatalf("it keeps %v", rpc.Publish)
	}
}

func TestAMemberNamesFewTopics(t *testing.T) {
	c := &Channel{id: "ab"}
	s := &subscriptions{c: c, named: map[peer.ID][]string{}}
	taken := func(p peer.ID, name string) bool {
		subs, err := s.FilterIncomingSubscriptions(p, []*pubsubpb.RPC_SubOpts{{Topicid: new(string(c.protocol(name))), Subscribe: new(true)}})
		check(t, err)
		return len(subs) > 0
	}
	for i := range 1000 {
		if taken("greedy", fmt.Sprint(i)) != (i < maxTopics) {
			t.Fatalf("topic %d is treated wrongly", i)
		}
	}
	if !taken("greedy", "0") || !taken("other", "999") || taken("other", strings.Repeat("x", maxTopicName)) {
		t.Fatal("a known topic or another member's is refused, or a long one is taken")
	}
}

func TestGossipFloodIsCutOff(t *testing.T) {
	t.Parallel()
	r := newRoster()
	hub, flooder, honest := newHub(t, r, "hub"), newMember(t, r, "flooder"), newMember(t, r, "honest")
	atHub, atFlooder, atHonest := hub.topic(acceptAll), flooder.topic(acceptAll), honest.topic(acceptAll)
	awaitReader(t, atFlooder, atHub)
	const allowed = 10
	hub.gossip.rations.sent.leave(flooder.Self(), allowed)
	for range 1000 {
		check(t, atFlooder.Publish(t.Context(), []byte("flood")))
	}
	_, err := await(patient(t), atHub, "flood")
	check(t, err)
	heard := tell(t, atHonest, atHub, "news")
	if n := 1 + len(slices.DeleteFunc(heard, func(m string) bool { return m != "flood" })); n > allowed {
		t.Fatalf("%d messages of the flood got through", n)
	}
}

func TestReplaysCostTheAuthorNothing(t *testing.T) {
	r := newRations(nil)
	r.fresh.leave("author", 2)
	r.late.leave("author", 10)
	admit := func(seqno byte) bool {
		return r.admit(&pubsubpb.Message{From: []byte("author"), Seqno: []byte{7: seqno}})
	}
	passed := 0
	for range 100 {
		if admit(1) {
			passed++
		}
	}
	if passed != 11 || !admit(2) || admit(3) {
		t.Fatalf("%d of 100 replays passed; or the author has not exactly one message left", passed)
	}
}

func TestRecordsOfOneMemberAreLimited(t *testing.T) {
	t.Parallel()
	r := newRoster()
	hub, greedy, honest := newHub(t, r, "hub"), newMember(t, r, "greedy"), newMember(t, r, "honest")
	greedy.awaitConnection(hub) // deliver is for a channel that runs
	honest.awaitConnection(hub)
	hub.kad.allowed.leave(greedy.Self(), 100)
	many, few := hashes("many", 2048), hashes("few", 512)
	for range 3 { // a renewal is free
		check(t, greedy.adverts.deliver(t.Context(), hub.Self(), many[:1]))
	}
	check(t, greedy.adverts.deliver(t.Context(), hub.Self(), many))
	check(t, honest.adverts.deliver(t.Context(), hub.Self(), few))
	if kept := len(slices.DeleteFunc(many, func(key multihash.Multihash) bool { return !hub.holds(key) })); kept != 100 || !hub.holds(few...) {
		t.Fatalf("the hub keeps %d of the greedy member's records, and all of the other's: %v", kept, hub.holds(few...))
	}
}
