package bond

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

func (w *world) loads() (loads []int) {
	for _, p := range w.providers {
		loads = append(loads, len(must(w.BagsOf(p.node))))
	}
	return loads
}

func TestBagsGoToTheLeastLoaded(t *testing.T) {
	w := newWorld(t, 3)
	equal(t, "holders", w.holders(w.owner), nodes(w.providers...))
	w.addProvider()
	w.addProvider()
	for i := range 10 {
		w.join(fmt.Sprint(i), RoleMember)
	}
	equal(t, "loads", w.loads(), []int{9, 9, 9, 9, 9})

	held := must(w.BagsOf(w.providers[1].node))
	var moved []BagID
	for _, e := range w.do(w.owner, Remove{Account: w.providers[1].account}) {
		if e.Kind == BagMoved {
			moved = append(moved, e.Bag)
		}
	}
	equal(t, "moved", moved, held)
	equal(t, "load of the one that left", w.loads()[1], 0)
	checkInvariants(t, w.store)
}

func TestBagsFollowTheReplicasSetting(t *testing.T) {
	w := newWorld(t, 4)
	w.do(w.owner, Set{"replicas", "9"})
	equal(t, "bag", must(w.Bag(1)), Bag{1, w.owner.account, 9, nodes(w.providers...)})
	w.do(w.owner, Set{"replicas", "2"})
	equal(t, "holders", w.holders(w.owner), nodes(w.providers[:2]...))
	checkInvariants(t, w.store)
}

func TestCommitAcceptDelete(t *testing.T) {
	w := newWorld(t, 2)
	a, p := w.join("ada", RoleMember), w.providers
	w.do(w.owner, Set{"storage-rate", "2"})
	o := file("data", 30e6)
	o.DAGSize, o.Manifest = 31e6, cas.SHA1{7}
	want := Commitment{Object: o, Bag: 3, Serial: 1, Label: "a\xffb", Uploader: a.node, Deposit: 62e6}
	equal(t, "events", w.do(a, Commit{o, want.Label}), []Event{{Kind: Committed, Account: a.account, Node: a.node, Bag: 3, CID: o.CID, Amount: 62e6}})
	w.wantFunds(a, 1e14-62e6, 0, 0)
	w.idle(a, Commit{o, "another label"})

	accept := Accept{3, o.CID, 1, p[1].node}
	equal(t, "accepted by", w.do(p[1], accept)[0].Node, p[1].node)
	w.idle(p[1], accept)
	w.idle(a, Commit{Object: o})
	want.Accepted = nodes(p[1])
	equal(t, "commitment", must(w.Commitment(3, o.CID)), want)

	w.do(w.owner, Commit{Object: o})
	both := []Commitment{want, must(w.Commitment(1, o.CID))}
	equal(t, "by CID", must(w.ByCID(o.CID)), both)
	equal(t, "by SHA-1", must(w.BySHA1(o.SHA1)), both)
	equal(t, "by manifest", must(w.BySHA1(o.Manifest)), both)

	w.do(w.owner, Set{"storage-rate", "5"})
	equal(t, "events", kinds(w.do(a, Delete{o.CID})), []EventKind{Deleted})
	w.wantFunds(a, 1e14, 0, 0)
	equal(t, "by SHA-1", must(w.BySHA1(o.SHA1)), both[1:])
	for _, holder := range p {
		equal(t, "removals", must(w.Removals(holder.node)), []Removal{{3, o.CID}})
		equal(t, "removed", must(w.Removed(holder.node, o.CID)), []Removal{{3, o.CID}})
		equal(t, "another removed", must(w.Removed(holder.node, testCID("other"))), nil)
		w.do(holder, Release{3, o.CID})
		equal(t, "removals", must(w.Removals(holder.node)), nil)
		w.idle(holder, Release{3, o.CID})
	}
}

func TestDeposit(t *testing.T) {
	w := newWorld(t, 1)
	a := w.join("ada", RoleMember)
	w.do(a, Commit{Object: cas.Object{CID: testCID("tree"), Dir: true, Size: 1e14, DAGSize: 5}})
	w.do(a, Commit{Object: file("empty", 0)})
	w.wantFunds(a, 0, 0, 0)
	equal(t, "a tree by the zero SHA-1", must(w.BySHA1(cas.SHA1{})), nil)
	w.do(w.owner, Set{"storage-rate", "16384"})
	w.refuse(a, Commit{Object: file("2^64 in all", 1<<50)}, fault.Refused, "deposit")
}

func TestPendingCommitmentIsReplaced(t *testing.T) {
	w := newWorld(t, 1)
	a, wrong, right := w.join("ada", RoleMember), file("data", 9e13), file("data", 8e13)
	wrong.SHA1 = cas.SHA1{1}
	w.do(a, Commit{Object: wrong})
	w.do(a, Commit{Object: right})
	w.wantFunds(a, 2e13, 0, 0)
	equal(t, "by the wrong name", must(w.BySHA1(wrong.SHA1)), nil)
	w.refuse(w.owner, Accept{2, right.CID, 1, w.owner.node}, fault.Refused, "serial is 2")

	moved := a.on("new")
	w.do(a, Recover{moved.binding(w.id)})
	w.do(a, Commit{Object: right})
	equal(t, "commitment", must(w.ByCID(right.CID)), []Commitment{{Object: right, Bag: 2, Serial: 2, Uploader: moved.node, Deposit: 8e13}})
}

func TestCommittingAgainClearsRemovals(t *testing.T) {
	w, o := newWorld(t, 2), file("data", 1)
	for _, p := range w.providers {
		w.do(p, Commit{Object: o})
		w.do(p, Delete{o.CID})
	}
	w.do(w.owner, Commit{Object: o})
	for _, p := range w.providers {
		equal(t, "removals", must(w.Removals(p.node)), []Removal{{2, o.CID}})
	}
	w.refuse(w.owner, Accept{1, o.CID, 1, w.owner.node}, fault.Refused, "serial is 3")
}

func TestFormerHolder(t *testing.T) {
	for name, c := range map[string]struct {
		leave func(*world, actor)
		stays bool
	}{
		"demoted":   {func(w *world, p actor) { w.do(w.owner, Remove{Account: p.account}) }, true},
		"suspended": {func(w *world, p actor) { w.advance(time.Second, p.validator) }, true},
		"unneeded":  {func(w *world, _ actor) { w.do(w.owner, Set{"replicas", "2"}) }, true},
		"moved":     {func(w *world, p actor) { w.do(p, Recover{p.on("new").binding(w.id)}) }, false},
		"removed": {func(w *world, p actor) {
			w.do(w.owner, Remove{Account: p.account})
			w.refuse(p, WithdrawBond{}, fault.Refused, "only copy of 1")
			w.refuse(w.owner, Remove{Account: p.account}, fault.Refused, "only copy of 1")
			w.do(w.owner, Remove{Account: p.account, Force: true})
		}, false},
		"burned, and bonded again": {func(w *world, p actor) {
			w.do(w.providers[0], reportOn(p))
			w.do(w.providers[1], reportOn(p))
			w.do(p, PostBond{1e12})
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			w, o := newWorld(t, 3), file("data", 1)
			p := w.providers[2]
			w.do(w.owner, Commit{Object: o})
			w.do(p, Accept{1, o.CID, 1, p.node})
			c.leave(w, p)
			equal(t, "holders", w.holders(w.owner), nodes(w.providers[:2]...))
			w.refuse(p, Accept{1, o.CID, 1, p.node}, fault.Refused, "")

			var accepted []peer.ID
			var removals []Removal
			if c.stays {
				accepted, removals = nodes(p), []Removal{{1, o.CID}}
			}
			equal(t, "accepted", must(w.Commitment(1, o.CID)).Accepted, accepted)
			w.do(w.owner, Delete{o.CID})
			equal(t, "removals", must(w.Removals(p.node)), removals)
		})
	}
}

func TestCommitmentsOfABag(t *testing.T) {
	w := newWorld(t, 2)
	for i, name := range []string{"a", "b", "c", "d"} {
		w.do(w.providers[i/3], Commit{file(name, 1), name})
	}
	var labels []string
	for c, err := range w.Commitments(1) {
		labels = append(labels, must(c, err).Label)
	}
	equal(t, "labels", slices.Sorted(slices.Values(labels)), []string{"a", "b", "c"})
	for c, err := range w.Commitments(2) {
		equal(t, "label", must(c, err).Label, "d")
	}
	for c, err := range w.Commitments(1) {
		equal(t, "bag of the first", must(c, err).Bag, 1)
		break
	}
}
