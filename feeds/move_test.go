package feeds

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

// assign has the lead put a feed's bag on the buckets of these providers.
func (w *world) assign(id ID, to ...*testNode) {
	w.t.Helper()
	lead := w.providers[0]
	var feed bond.Feed
	eventually(w.t, "the lead knows the feed", func() bool {
		var err error
		feed, err = lead.ledger.View().Feed(id)
		return err == nil
	})
	buckets, err := lead.ledger.View().Buckets()
	ok(w.t, err)
	move := bond.Assign{Bag: feed.Bag}
	for _, n := range to {
		i := slices.IndexFunc(buckets, func(b bond.Bucket) bool { return b.Operator == bond.AccountOf(n.account) })
		move.Buckets = append(move.Buckets, buckets[i].ID)
	}
	lead.submit(move)
}

func TestHistory(t *testing.T) {
	old, moved := []peer.ID{"a", "b", "c"}, []peer.ID{"a", "d", "e"}
	var h history
	h.settle(term{old, 5})
	if h.add(term{moved, 4}); !h.readyAmong([]peer.ID{"c", "b", "a"}) || h.readyAmong(moved) {
		t.Errorf("after catching up: %+v", h)
	}
	h.add(term{moved, 6})
	if h.add(term{old, 7}); h.readyAmong(old) {
		t.Error("it is still ready though the bag was elsewhere")
	}

	// An entry on b and c alone is not vouched for by all of the new holders.
	answers := []answer{{peer: "a", reply: reply{History: h}}, {peer: "d"}, {peer: "e"}, {peer: "b", err: errStopping}}
	open, _ := openTerms(answers)
	if got := unheard(open, answers); !slices.Equal(got, old[1:]) {
		t.Errorf("it waits for %q", got)
	}
	if got := unheard(open, append(answers, answer{peer: "c"})); got != nil {
		t.Errorf("with a majority of each term, it waits for %q", got)
	}
}

func TestFeedsFollowTheirBag(t *testing.T) {
	world := newWorld(t, 1, func(s *bond.Settings) { s.Replicas = 2 })
	twins, reader := []*testNode{world.addMember(), world.addMember()}, world.addMember()
	w := Writer{Key: keyOf(1), Sealed: [32]byte{5}}
	ref := Ref{Feed: IDOf(w.Key)}
	twins[0].mustAdd(w, ref.Subfeed, "0")
	twins[1].syncWith(twins[0])

	// Two homes of one writer take turns, so each depends on the holders for the head.
	var acknowledged atomic.Uint64
	ctx, stop := context.WithCancel(t.Context())
	var working sync.WaitGroup
	defer working.Wait()
	defer stop()
	working.Go(func() {
		for i := uint64(1); ctx.Err() == nil; i++ {
			if next, err := twins[i%2].add(w, ref.Subfeed, fmt.Sprint(i)); err != nil || next != i+1 {
				t.Errorf("entry %d went before %d: %v", i, next, err)
				return
			}
			if got, err := reader.read(ref, Reading{From: i}); err != nil || got != fmt.Sprint(i) {
				t.Errorf("entry %d reads %q: %v", i, got, err)
				return
			}
			acknowledged.Store(i + 1)
		}
	})
	progress := func() {
		before := acknowledged.Load()
		eventually(t, "appends go on", func() bool { return acknowledged.Load() > before+1 || t.Failed() })
	}
	for range 3 {
		world.addProvider()
	}
	p, random := world.providers, rand.New(rand.NewPCG(1, 2))
	for i := range 12 {
		order := []int{2 * (i % 2), 2*(i%2) + 1} // all holders at once
		if i >= 6 {
			order = random.Perm(len(p))
		}
		if world.assign(ref.Feed, p[order[0]], p[order[1]]); i%3 != 0 {
			progress()
		}
	}
	world.assign(ref.Feed, p[2], p[3])
	progress()
	p[0].submit(bond.Suspend{Account: bond.AccountOf(p[2].account), Reason: "a test"})
	progress()
	p[3].submit(bond.Drain{Leaving: bond.LeavingWhole})
	progress()
	stop()
	working.Wait()

	eventually(t, "the draining provider hands over", func() bool { return p[3].HandedOver(t.Context()) == nil })
	for _, n := range p[:2] {
		n.awaitLength(ref, acknowledged.Load())
		ok(t, n.Fork(ref))
	}
}

func TestNewHolderWaitsForTheOld(t *testing.T) {
	world := newWorld(t, 4, func(s *bond.Settings) { s.Replicas = 1 })
	p, writer := world.providers, world.addMember()
	w := Writer{Key: keyOf(1), Sealed: [32]byte{5}}
	ref := Ref{Feed: IDOf(w.Key)}
	writer.mustAdd(w, ref.Subfeed, "0")
	world.assign(ref.Feed, p[3])
	writer.syncWith(p[0])
	writer.mustAdd(w, ref.Subfeed, "1")

	// What a former holder alone has is sent on, and awaited while a holder is off.
	side := Ref{ref.Feed, Subfeed{1}}
	p[1].syncWith(p[0])
	ok(t, p[1].store.extend(p[1].scope, side, signed(w.Key, side, "0", "1")))
	ok(t, p[1].HandedOver(t.Context()))
	if length, _ := p[3].store.Length(side); length != 2 {
		t.Errorf("the holder was handed %d entries", length)
	}
	p[3].stop()
	if err := p[1].HandedOver(t.Context()); !errors.Is(err, fault.Unavailable) || !strings.Contains(err.Error(), p[3].self.String()) {
		t.Errorf("with its holder off: %v", err)
	}

	writer.stop()
	world.assign(ref.Feed, p[2])
	p[2].syncWith(p[0])
	feed, err := p[2].ledger.View().Feed(ref.Feed)
	ok(t, err)
	now, err := p[2].present(feed.Bag)
	ok(t, err)
	if err := p[2].hold(t.Context(), feed.Bag, now); err == nil || !strings.Contains(err.Error(), p[3].self.String()) {
		t.Errorf("with the only copy of an entry off: %v", err)
	}
	if among, err := p[2].readiness(ref.Feed); among != nil || err != nil {
		t.Errorf("it is ready without that entry: %v", err)
	}
	p[0].submit(bond.Suspend{Account: bond.AccountOf(p[3].account), Reason: "it is off"})
	eventually(t, "it goes on without a suspended provider", func() bool {
		among, _ := p[2].readiness(ref.Feed)
		return among != nil
	})
}
