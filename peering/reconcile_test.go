package peering

import (
	"bytes"
	"context"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
)

func (n *testNode) commitment(o cas.Object) bond.Commitment {
	n.t.Helper()
	all, err := n.ledger.View().ByCID(o.CID)
	ok(n.t, err)
	return all[0]
}

func (n *testNode) rot(o cas.Object) {
	n.t.Helper()
	path, err := n.pathOf(cas.Name{CID: o.CID})
	ok(n.t, err)
	flip(n.t, path, 5)
}

func TestFewerReplicasKeepAWholeCopy(t *testing.T) {
	w := newWorld(t, 2)
	owner, other := w.providers[0], w.providers[1]
	member := w.addMember()
	large, small := member.put(random(1, 2*mib), 2), member.put(random(2, 1000), 2)
	bag := member.commitment(large).Bag
	other.stop()
	owner.submit(bond.UpdateBag{Bag: bag, Replicas: new(bond.Replicas(1))})
	owner.submit(bond.Assign{Bag: bag, Buckets: []bond.BucketID{2}})
	eventually(t, "the spare holder asks in vain", func() bool { return owner.logged.count("has not confirmed its copy") >= 2 })
	for _, o := range []cas.Object{large, small} {
		if _, err := owner.pathOf(cas.Name{CID: o.CID}); err != nil || !slices.Contains(owner.commitment(o).Accepted, owner.self) {
			t.Fatalf("the last live copy was given up: %v", err)
		}
	}
}

func TestObjectWithNoSourceHoldsUpNoOther(t *testing.T) {
	w := newWorld(t, 1)
	owner, member := w.providers[0], w.addMember()
	hopeless := member.put(random(1, 1000), 1)
	var sound []cas.Object
	for i := range byte(5) {
		sound = append(sound, member.put(random(2+i, 1000), 1))
	}
	member.stop()
	owner.rot(hopeless)

	late := w.addProvider()
	for _, o := range sound {
		late.awaitHolders(o, 2)
	}
	eventually(t, "health names it, and it alone", func() bool {
		h, err := late.Health(t.Context())
		ok(t, err)
		return len(h.Short) == 1 && h.Short[0].Commitment.Object == hopeless && h.Short[0].Copies == 0 &&
			strings.Contains(h.Short[0].Remedy, "finds no source") && strings.Contains(h.Short[0].Remedy, "put it again")
	})

	// Damage that nothing could mend is not held against its holder.
	me, _ := late.record(owner)
	r := &record{suspects: map[bond.Serial]*suspect{}}
	for range 3 * auditMemory {
		late.audit(t.Context(), me, r)
	}
	if r.guilty || len(r.suspects) > 0 {
		t.Fatalf("the record is %+v", r)
	}
}

func TestTrailingProviderKeepsItsWork(t *testing.T) {
	w := newWorld(t, 2)
	owner, other := w.providers[0], w.providers[1]
	o := w.addMember().put(random(1, 1000), 2)
	owner.stop()
	eventually(t, "it has lost the ledger's tip", func() bool { return !other.ledger.CaughtUp() })
	other.duties.takePass(sometime)

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if err := other.settle(ended, quickLane, o.CID); !errors.Is(err, context.Canceled) {
		t.Errorf("it did not wait for the tip: %v", err)
	}
	if all, _ := other.duties.takePass(sometime); all != never {
		t.Error("it asked for a pass over the whole ledger")
	}
}

func TestOnlyUrgentPassesPress(t *testing.T) {
	d := newDuties()
	if d.pass(sometime); d.pressed() {
		t.Error("a routine pass ends the rests")
	}
	if d.pass(now); !d.pressed() {
		t.Error("an urgent pass waits behind the rests")
	}
	if all, _ := d.takePass(sometime); all != now || d.pressed() {
		t.Errorf("it was taken with urgency %d, and still presses: %t", all, d.pressed())
	}
	if d.passBag(1); !d.pressed() {
		t.Error("a moved bag waits behind the rests")
	}
}

func TestUnrecordedCopyIsFreedAfterOtherRemovals(t *testing.T) {
	w := newWorld(t, 2)
	owner, other, member := w.providers[0], w.providers[1], w.addMember()
	removed := member.commitment(member.put(random(1, 1000), 2))
	_, leave := other.jobs.join(removed.Object.CID) // which keeps its removal waiting
	member.submit(bond.Delete{Objects: bond.Select(removed.Serial)})
	owner.submit(bond.UpdateBag{Bag: removed.Bag, Replicas: new(bond.Replicas(1))})
	owner.submit(bond.Assign{Bag: removed.Bag, Buckets: []bond.BucketID{1}})
	member.syncWith(owner)
	stray := member.commitment(member.put(random(2, 1000), 1))
	other.syncWith(member)

	// As if it had been killed before it accepted, and the bag had then moved.
	_, err := other.store.PutStream(t.Context(), bytes.NewReader(random(2, 1000)), cas.PutOptions{Hold: other.hold(cas.Owed, "f")})
	ok(t, errors.Join(err, other.settle(t.Context(), quickLane, stray.Object.CID)))
	leave()
	eventually(t, "the stray copy is freed", func() bool { return !other.stored(stray) })
}

// A copy that a kill cuts short is on no record, so no Removal comes for it.
func TestUnfinishedCopyGoesWithItsBag(t *testing.T) {
	w := newWorld(t, 2)
	owner, other := w.providers[0], w.providers[1]
	me, _ := owner.record(owner)
	owner.submit(bond.UpdateBag{Bag: me.Bag, Replicas: new(bond.Replicas(1))})
	owner.submit(bond.Assign{Bag: me.Bag, Buckets: []bond.BucketID{1}})
	owed, wanted := owner.put(random(1, 3*mib), 1), owner.put(random(2, 3*mib), 1)
	other.syncWith(owner)
	for o, reason := range map[cas.Object]cas.Reason{owed: cas.Owed, wanted: cas.Own} {
		ctx, cut := context.WithCancel(t.Context())
		session := other.newSession(ctx, "", offering(other.commitment(o), []peer.ID{owner.self}), nil)
		_, err := other.store.Fetch(ctx, session, o.CID, cas.FetchOptions{
			Hold: other.hold(reason, "f"), MaxSize: -1, MaxDAGSize: -1,
			Check: func(cas.Object) error { return errors.New("it was not cut short") },
			Progress: func(done, _ int64) {
				if done > 0 {
					cut()
				}
			},
		})
		if session.close(); !errors.Is(err, context.Canceled) {
			t.Fatal(err)
		}
	}
	partial := func() int {
		folders, err := filepath.Glob(filepath.Join(other.dir, "tmp", "fetch-*"))
		ok(t, err)
		return len(folders)
	}
	other.duties.passBag(me.Bag)
	eventually(t, "only the user's own download is left to resume", func() bool { return partial() == 1 })
	if left, err := other.store.Unfinished(other.channel); err != nil || len(left) > 0 {
		t.Fatalf("%v is left: %v", left, err)
	}
}
