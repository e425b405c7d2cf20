package p2p

import (
	"fmt"
	"slices"
	"testing"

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

func TestGossipFloodIsCutOff(t *testing.T) {
	t.Parallel()
	r := newRoster()
	hub, flooder, honest := newHub(t, r, "hub"), newMember(t, r, "flooder"), newMember(t, r, "honest")
	atHub, atFlooder, atHonest := hub.topic(acceptAll), flooder.topic(acceptAll), honest.topic(acceptAll)
	awaitReader(t, atFlooder, atHub)
	const allowed = 10
	hub.gossip.sent.leave(flooder.Self(), allowed)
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

func TestRecordsOfOneMemberAreLimited(t *testing.T) {
	t.Parallel()
	r := newRoster()
	hub, greedy, honest := newHub(t, r, "hub"), newMember(t, r, "greedy"), newMember(t, r, "honest")
	hub.kad.allowed.leave(greedy.Self(), 100)
	many, few := hashes("many", 2048), hashes("few", 512)
	check(t, greedy.adverts.deliver(t.Context(), hub.Self(), many))
	check(t, honest.adverts.deliver(t.Context(), hub.Self(), few))
	if kept := len(slices.DeleteFunc(many, func(key multihash.Multihash) bool { return !hub.holds(key) })); kept != 100 || !hub.holds(few...) {
		t.Fatalf("the hub keeps %d of the greedy member's records, and all of the other's: %v", kept, hub.holds(few...))
	}
}
