package p2p

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"go.uber.org/goleak"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

func TestHubs(t *testing.T) {
	r := newRoster()
	a, b, member := newHub(t, r, "a"), newHub(t, r, "b"), newMember(t, r, "member")
	if got := a.Hubs(); !slices.Equal(got, []peer.ID{b.Self()}) {
		t.Errorf("a hub's hubs are %v, want only %s", got, b.Self())
	}
	if got := member.Hubs(); len(got) != 2 {
		t.Errorf("a member's hubs are %v", got)
	}
	member.awaitConnection(b)
	conns := member.host.inner.ConnManager()
	if !conns.IsProtected(b.Self(), "") {
		t.Error("a hub's connection is not protected")
	}
	r.remove(b.Self())
	eventually(t, "the former hub loses its protection", func() bool { return !conns.IsProtected(b.Self(), "") })
}

func TestOpenFailures(t *testing.T) {
	r := newRoster()
	hub, member := newHub(t, r, "hub"), newMember(t, r, "member")
	_, unserved := member.Open(t.Context(), hub.Self(), "other/1")
	_, otherChannel := member.host.Knock(t.Context(), "beef", hub.info, "echo/1")
	for want, err := range map[string]error{
		"does not serve /surety/c0ffee/other/1": unserved,
		"does not serve /surety/beef/echo/1":    otherChannel,
		"no addresses":                          member.call(IDOf(keyOf("unknown"))),
		"it is this node":                       member.call(member.Self()),
	} {
		if fault.Of(err) != fault.Unavailable || !strings.Contains(err.Error(), want) || IsRefusal(err) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// A peer is connected as a stranger, the two sides learn at different moments
// that it has joined, and it later becomes a hub.
func TestJoining(t *testing.T) {
	eachTransport(t, func(t *testing.T, listen ...string) {
		hubRoster, joinerRoster := newRoster(), newRoster()
		hub := newHub(t, hubRoster, "hub", listen...)
		hub.HandleOpen("join/1", echo)
		atHub := hub.topic(acceptAll)
		check(t, hub.Advertise(t.Context(), hash("old")))

		joiner := newNode(t, joinerRoster, "joiner", listen...)
		atJoiner := joiner.topic(acceptAll)
		check(t, joiner.AdvertiseLater(hash("new")))
		knock, err := joiner.host.Knock(t.Context(), testChannel, hub.info, "join/1")
		check(t, err)
		check(t, roundTrip(knock))

		hubRoster.add(joiner.Self())
		check(t, joiner.call(hub.Self()))
		for range 2 { // long enough for gossip to be refused more than once
			if err := hub.call(joiner.Self()); !IsRefusal(err) {
				t.Fatalf("before the joiner knows the hub: got %v", err)
			}
		}

		joinerRoster.add(joiner.Self())
		joinerRoster.addHub(peer.AddrInfo{ID: hub.Self()})
		within(t, time.Second, "everything after the rosters agree", func() {
			check(t, hub.call(joiner.Self()))
			tell(t, atHub, atJoiner, "down")
			tell(t, atJoiner, atHub, "up")
			joiner.mustFind(hash("old"), hub)
			eventually(t, "the joiner's key is found", func() bool { return hub.finds(hash("new"), joiner) })
		})
		if joiner.holds(hash("old")) {
			t.Fatal("a plain member holds a record")
		}

		hubRoster.addHub(peer.AddrInfo{ID: joiner.Self()})
		joinerRoster.addHub(peer.AddrInfo{ID: joiner.Self()})
		within(t, time.Second, "supplying the new hub", func() {
			eventually(t, "the new hub has the records", func() bool { return joiner.holds(hash("old"), hash("new")) })
		})
		check(t, roundTrip(knock)) // still the first connection
	})
}

func TestJoinerKnowsFirst(t *testing.T) {
	t.Parallel()
	hubRoster, joinerRoster := newRoster(), newRoster()
	hub := newHub(t, hubRoster, "hub")
	joinerRoster.addHub(hub.info)
	joiner := newMember(t, joinerRoster, "joiner")
	atHub, atJoiner := hub.topic(acceptAll), joiner.topic(acceptAll)
	if err := joiner.Advertise(t.Context(), hash("key")); fault.Of(err) != fault.Unavailable {
		t.Fatalf("advertising to a hub that refuses: got %v", err)
	}

	held, err := joiner.Open(t.Context(), hub.Self(), "echo/1")
	check(t, err)
	hubRoster.add(joiner.Self())
	within(t, time.Second, "everything after the rosters agree", func() {
		check(t, roundTrip(held))
		tell(t, atJoiner, atHub, "up")
		tell(t, atHub, atJoiner, "down")
		eventually(t, "the key is found", func() bool { return hub.finds(hash("key"), joiner) })
	})
}

func TestLeaving(t *testing.T) {
	eachTransport(t, func(t *testing.T, listen ...string) {
		r := newRoster()
		hub, member := newHub(t, r, "hub", listen...), newMember(t, r, "member", listen...)
		hub.HandleOpen("join/1", echo)
		atHub, atMember := hub.topic(acceptAll), member.topic(acceptAll)
		tell(t, atHub, atMember, "before")
		var streams []network.Stream
		for _, name := range []string{"echo/1", "join/1"} {
			s, err := member.Open(t.Context(), hub.Self(), name)
			check(t, err)
			check(t, roundTrip(s))
			streams = append(streams, s)
		}

		removed := time.Now()
		r.remove(member.Self())
		within(t, leaveGrace, "the reset", func() {
			if _, err := streams[0].Read(make([]byte, 1)); !IsRefusal(err) {
				t.Fatalf("got %v", err)
			}
		})
		if took := time.Since(removed); took < leaveGrace {
			t.Errorf("reset after only %v", took)
		}
		check(t, roundTrip(streams[1]))
		eventually(t, "gossip ends", func() bool { return len(atHub.topic.ListPeers()) == 0 })

		r.add(member.Self())
		tell(t, atHub, atMember, "down")
		tell(t, atMember, atHub, "up")
	})
}

func TestStrangerGetsNothing(t *testing.T) {
	t.Parallel()
	r := newRoster()
	hub, member := newHub(t, r, "hub"), newMember(t, r, "member")
	atHub, atMember := hub.topic(acceptAll), member.topic(acceptAll)
	check(t, member.Advertise(t.Context(), hash("private")))

	own := newRoster()
	own.addHub(hub.info)
	own.add(member.Self())
	stranger := newMember(t, own, "stranger")
	atStranger := stranger.topic(acceptAll)
	stranger.awaitConnection(hub)

	var wg sync.WaitGroup
	wg.Go(func() {
		if err := stranger.call(hub.Self()); !IsRefusal(err) {
			t.Errorf("stream: got %v", err)
		}
	})
	wg.Go(func() {
		if found, err := stranger.find(hash("private")); len(found) > 0 || fault.Of(err) != fault.Unavailable {
			t.Errorf("find: got %v, %v", found, err)
		}
	})
	wg.Go(func() {
		if addrs := stranger.kad.locate(t.Context(), hub.Self(), member.Self()); len(addrs) > 0 {
			t.Errorf("learned the addresses %v", addrs)
		}
	})
	wg.Go(func() {
		if err := stranger.Advertise(t.Context(), hash("spam")); fault.Of(err) != fault.Unavailable || hub.holds(hash("spam")) {
			t.Errorf("advertise: got %v", err)
		}
	})
	check(t, atStranger.Publish(t.Context(), []byte("spam")))
	heard := tell(t, atMember, atHub, "private")
	wg.Wait()
	check(t, atStranger.Publish(t.Context(), []byte("spam")))
	if heard = append(heard, tell(t, atMember, atHub, "last")...); slices.Contains(heard, "spam") {
		t.Error("the hub heard the stranger")
	}
	if heard := tell(t, atStranger, atStranger, "end"); !slices.Equal(heard, []string{"spam", "spam"}) {
		t.Errorf("the stranger heard %q, want only itself", heard)
	}
}

func TestHostDoesNotListItsChannels(t *testing.T) {
	hub := newHub(t, newRoster(), "hub")
	for _, id := range hub.host.inner.Mux().Protocols() {
		if strings.Contains(string(id), testChannel) {
			t.Errorf("lists %s", id)
		}
	}
}

func TestChannelsShareOnlyTheConnection(t *testing.T) {
	t.Parallel()
	first, second := newRoster(), newRoster()
	hub, member, outsider := newHub(t, first, "hub"), newMember(t, first, "member"), newMember(t, first, "outsider")
	second.addHub(hub.info)
	second.add(member.Self())
	hub2 := runChannel(t, hub.host, "beef", t.TempDir(), second)
	member2 := runChannel(t, member.host, "beef", t.TempDir(), second)

	check(t, hub.Advertise(t.Context(), hash("key")))
	member.mustFind(hash("key"), hub)
	if found, err := member2.find(hash("key")); len(found) > 0 || err != nil {
		t.Errorf("the other channel found %v, %v", found, err)
	}

	outsider.awaitConnection(hub)
	eventually(t, "the first channel locates its member", func() bool {
		return len(member.kad.locate(t.Context(), hub.Self(), outsider.Self())) > 0
	})
	if addrs := member2.kad.locate(t.Context(), hub.Self(), outsider.Self()); len(addrs) > 0 {
		t.Errorf("the other channel tells the addresses %v", addrs)
	}
	s, err := outsider.host.Knock(t.Context(), "beef", hub.info, "echo/1")
	check(t, err)
	if err := roundTrip(s); !IsRefusal(err) {
		t.Errorf("a member of the first channel in the second: got %v", err)
	}

	atHub2, atMember2 := hub2.topic(acceptAll), member2.topic(acceptAll)
	tell(t, hub.topic(acceptAll), member.topic(acceptAll), "first")
	if heard := tell(t, atHub2, atMember2, "second"); len(heard) > 0 {
		t.Errorf("the other channel heard %q", heard)
	}

	kept, err := member2.Open(t.Context(), hub.Self(), "echo/1")
	check(t, err)
	check(t, hub.Close())
	check(t, roundTrip(kept))
	if member.call(hub.Self()) == nil {
		t.Error("a closed channel still serves")
	}
}

func TestAddressBook(t *testing.T) {
	t.Parallel()
	r := newRoster()
	hub := newHub(t, r, "hub").restart(tcpAddr) // the roster keeps its old port
	member := newMember(t, r, "member")
	_, err := member.host.Knock(t.Context(), testChannel, hub.info, "echo/1")
	check(t, err)
	path := filepath.Join(member.dir, "addresses")
	eventually(t, "the address is saved", func() bool {
		data, _ := os.ReadFile(path)
		return strings.Contains(string(data), hub.ports()[0])
	})
	member = member.restart(tcpAddr)
	check(t, member.call(hub.Self()))

	member.stop()
	check(t, os.WriteFile(path, []byte("damaged"), 0o600))
	r.addHub(hub.info)
	member = member.restart(tcpAddr)
	check(t, member.call(hub.Self()))

	check(t, member.Close())
	check(t, os.WriteFile(path, codec.Encode(bookFile{Version: bookVersion + 1}), 0o600))
	if _, err := member.host.Channel(ChannelConfig{ID: testChannel, Dir: member.dir, Roster: r}); fault.Of(err) != fault.Invalid {
		t.Errorf("a book of a later version: got %v", err)
	}
}

func TestMovedHubIsFoundThroughAnother(t *testing.T) {
	t.Parallel()
	r := newRoster()
	newHub(t, r, "fixed", tcpAddr, quicAddr)
	moved, member := newHub(t, r, "moved", tcpAddr, quicAddr), newMember(t, r, "member", tcpAddr, quicAddr)
	member.awaitConnection(moved)
	moved = moved.restart(tcpAddr, quicAddr)
	within(t, 2*time.Second, "finding the moved hub", func() { member.awaitConnection(moved) })
}

func TestShutdownWithWorkInFlight(t *testing.T) {
	before := goleak.IgnoreCurrent()
	r := newRoster()
	hub, member := newHub(t, r, "hub", tcpAddr, quicAddr), newMember(t, r, "member", tcpAddr, quicAddr)
	dead := newHub(t, r, "dead", quicAddr)
	dead.stop()
	atHub, atMember := hub.topic(acceptAll), member.topic(acceptAll)
	tell(t, atMember, atHub, "hello")
	check(t, member.AdvertiseLater(hashes("key", 5000)...))
	s, err := member.Open(t.Context(), hub.Self(), "echo/1")
	check(t, err)

	ctx := context.Background()
	var started, wg sync.WaitGroup
	for _, work := range []func() error{
		func() error { return roundTrip(s) },
		func() error { return atMember.Publish(ctx, []byte("more")) },
		func() error { _, err := atMember.Next(ctx); return err },
		func() error { return member.Advertise(ctx, hash("key")) },
		func() error { return member.Find(ctx, hash("key"), func(peer.ID) {}) },
		func() error { _, err := member.Open(ctx, dead.Self(), "echo/1"); return err },
	} {
		started.Add(1)
		wg.Go(func() {
			started.Done()
			for work() == nil {
			}
		})
	}
	started.Wait()
	within(t, 0, "shutting down", func() {
		member.stop()
		wg.Wait()
	})
	within(t, 0, "shutting the hub down", hub.stop)
	if err := member.AdvertiseLater(hash("late")); !errors.Is(err, errClosed) {
		t.Errorf("after closing: got %v", err)
	}
	goleak.VerifyNone(t, before)
}
