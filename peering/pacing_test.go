package peering

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/meter"
)

// endlessGet is a user's transfer that is always under way.
type endlessGet struct{}

func (endlessGet) Awaited() bool { return true }
func (endlessGet) Busy() bool    { return true }

// sendsOver checks that the first and the last block that n sends during do are at least so far apart.
func (n *testNode) sendsOver(least time.Duration, what string, do func()) {
	n.t.Helper()
	var first, last atomic.Pointer[time.Time]
	n.onSend(func(_ peer.ID, _ cid.Cid, data []byte) ([]byte, error) {
		last.Store(new(time.Now()))
		first.CompareAndSwap(nil, last.Load())
		return data, nil
	})
	do()
	if took := last.Load().Sub(*first.Load()); took < least {
		n.t.Errorf("%s took %s, under %s", what, took, least)
	}
}

func TestLimitsAndYielding(t *testing.T) {
	const least = 250 * time.Millisecond // each step has a floor or a limit that makes it longer
	w := newWorld(t, 1)
	owner, data := w.providers[0], random(50, 7*mib)
	o := owner.put(data, 1)

	w.limits = meter.Limits{Receive: 12_000_000}
	member := w.addMember()
	owner.sendsOver(least, "a capped get", func() { member.mustGet(cas.Name{CID: o.CID}, data) })

	w.limits = meter.Limits{}
	owner.wanted.noted.Purge()
	busy := owner.meter.Intake(endlessGet{})
	var second *testNode
	owner.sendsOver(least, "a copy from a busy source", func() {
		second = w.addProvider()
		owner.awaitHolders(o, 2)
	})
	busy.Close()

	defer second.meter.Intake(endlessGet{}).Close()
	path, err := second.pathOf(cas.Name{CID: o.CID})
	ok(t, err)
	for i := range int64(3) {
		flip(t, path, i*mib)
	}
	began := time.Now()
	_ = second.store.Check(t.Context(), o.CID, nil) // it marks what it finds
	eventually(t, "the copy is mended", func() bool {
		held, err := second.store.Stat(o.CID)
		return err == nil && !held.Damaged
	})
	if took := time.Since(began); took < 2*least {
		t.Errorf("a busy node mended 3 MiB in %s", took)
	}
}
