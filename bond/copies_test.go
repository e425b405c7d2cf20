package bond

import (
	"testing"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

func TestOldHoldersKeepAnObjectUntilAllNewOnesHaveIt(t *testing.T) {
	w, o := checkedWorld(t, 4), file("data", 1)
	p, bag := w.providers, w.bagOn("survey", 1, 2)
	w.put(w.owner, bag, o)
	w.do(w.owner, Assign{bag, []BucketID{3, 4}})
	w.do(p[2], acceptance(p[2], 1, o))
	w.idle(w.owner, Shed{Serials: []Serial{1, 99}})
	w.wantCopies(1, p[:3]...)
	equal(t, "owed", must(w.Owes(p[0].node, o.CID)), true)

	w.do(p[2], Disclaim{p[2].node, []Serial{1}})
	w.do(p[3], acceptance(p[3], 1, o))
	w.wantCopies(1, p[0], p[1], p[3])
	w.do(p[2], acceptance(p[2], 1, o))
	w.wantCopies(1, p[2:]...)
	equal(t, "removals", w.removals(p[0]), []cid.Cid{o.CID})
	equal(t, "owed", must(w.Owes(p[0].node, o.CID)), false)
}

func TestFewerReplicasTakeAShed(t *testing.T) {
	w := checkedWorld(t, 3)
	w.put(w.owner, 4, file("data", 1))
	w.do(w.owner, Set{"replicas", "1"})
	equal(t, "spare", len(must(w.Spare(must(w.BySerial(1)), w.bag(4)))), 2)
	w.idle(w.join("anyone", RoleMember), Shed{Serials: []Serial{1}})
	for _, p := range w.providers {
		w.do(p, Shed{Serials: []Serial{1}})
	}
	equal(t, "copies", must(w.BySerial(1)).Accepted, w.bag(4).Holders)
}

func TestNoCopyIsSpareWhileABagIsShort(t *testing.T) {
	for _, replicas := range []Replicas{3, DefaultReplicas, AllReplicas} {
		w := checkedWorld(t, 3)
		w.put(w.owner, w.createBag(w.owner, "survey", ProjectBag, replicas), file("data", 1))
		w.do(w.owner, Suspend{w.providers[2].account, "slow"})
		w.idle(w.providers[2], Shed{Serials: []Serial{1}})
		w.wantCopies(1, w.providers...)
	}
}

func TestDamagedCopy(t *testing.T) {
	w, o := checkedWorld(t, 2), file("data", 1)
	p := w.providers[1]
	w.put(w.owner, 4, o)
	w.refuse(w.owner, Disclaim{p.node, []Serial{1}}, fault.Refused, "not the current node")
	equal(t, "events", kinds(w.do(p, Disclaim{p.node, []Serial{1, 2}})), []EventKind{Disclaimed})
	w.idle(p, Disclaim{p.node, []Serial{1}})
	w.wantCopies(1, w.owner)
	equal(t, "damaged", must(w.BySerial(1)).Damaged, nodes(p))
	w.do(w.owner, Remove{Account: p.account})
	w.do(p, acceptance(p, 1, o))
	w.wantCopies(1, w.owner, p)
	equal(t, "damaged", must(w.BySerial(1)).Damaged, nil)
}

// Whatever a node says that it has is either on record or dismissed, so its room is freed in the end.
func TestLateAcceptance(t *testing.T) {
	w, stored, pending := checkedWorld(t, 2), file("stored", 1), file("pending", 1)
	p := w.providers[1]
	w.do(w.owner, commit(0, stored, pending, file("third", 1)))
	w.do(w.owner, Accept{Node: w.owner.node, Copies: []Copy{{1, stored.CID}, {3, testCID("third")}}})
	w.do(w.owner, Suspend{p.account, "slow"})
	w.do(p, Accept{Node: p.node, Copies: []Copy{{1, stored.CID}, {2, pending.CID}}})
	w.wantCopies(1, w.owner, p)
	w.wantCopies(2)
	w.do(w.owner, Remove{Account: p.account})
	w.do(p, acceptance(p, 3, file("third", 1)))
	w.wantCopies(3, w.owner)
	equal(t, "removals", w.removals(p), []cid.Cid{pending.CID, testCID("third")})
}

func TestFormerHolder(t *testing.T) {
	for name, c := range map[string]struct {
		leave func(*world, actor)
		stays bool
	}{
		"demoted":   {func(w *world, p actor) { w.do(w.owner, Remove{Account: p.account}) }, true},
		"suspended": {func(w *world, p actor) { w.advance(time.Second, p.validator) }, true},
		"vacated":   {func(w *world, _ actor) { w.do(w.owner, VacateBucket{3}) }, true},
		"moved":     {func(w *world, p actor) { w.do(p, Recover{p.on("new").binding(w.id)}) }, false},
		"removed": {func(w *world, p actor) {
			w.do(w.owner, Remove{Account: p.account})
			w.refuse(p, WithdrawBond{}, fault.Refused, "still lack")
			w.refuse(w.owner, Remove{Account: p.account}, fault.Refused, "only copy")
			w.do(w.owner, Remove{Account: p.account, Force: true})
		}, false},
		"burned, and bonded again": {func(w *world, p actor) {
			w.accuse(p, BadBytes, w.providers[:2]...)
			w.do(p, PostBond{1e12})
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			w, o := checkedWorld(t, 3), file("data", 1)
			p := w.providers[2]
			w.do(w.owner, commit(0, o))
			w.do(p, acceptance(p, 1, o))
			c.leave(w, p)
			sameNodes(t, "holders", w.holders(w.owner), w.providers[:2]...)

			var keepers []actor
			var removals []cid.Cid
			if c.stays {
				keepers, removals = []actor{p}, []cid.Cid{o.CID}
			}
			w.wantCopies(1, keepers...)
			w.do(w.owner, Delete{Objects: Select(1)})
			equal(t, "removals", w.removals(p), removals)
		})
	}
}

func TestVoidRecordsArePurgedOverBlocks(t *testing.T) {
	w := checkedWorld(t, 2)
	p := w.providers[1]
	w.do(w.owner, commit(0, files("f", bagsPerBlock+1)...))
	w.do(p, Accept{Node: p.node, Copies: w.lacks(p, 4)})
	w.do(p, Recover{p.on("new").binding(w.id)})
	equal(t, "kept", all(w.KeptBy(p.node, 0)), nil)
	equal(t, "blocks", w.finish(), 1)
	equal(t, "index", w.store.keys(keyKept), nil)
}
