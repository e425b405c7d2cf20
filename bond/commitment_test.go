package bond

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

func TestCommitAcceptDelete(t *testing.T) {
	w := checkedWorld(t, 2)
	a, p := w.join("ada", RoleMember), w.providers
	w.setPrice("disk", 2)
	o := file("data", 30e6)
	o.DAGSize, o.Manifest = 31e6, cas.SHA1{7}
	want := Commitment{
		Object: o, Bag: 6, Serial: 1, Label: "a\xffb", Uploader: a.node, Deposit: objectDeposit, Disk: 62e6, Payer: a.account,
		Expires: Deadline{Time: w.block.Time.add(day)}, Transfer: Transfer{Payer: a.account, Paid: 62e6, Cap: 124e6, Surcharge: 31e6},
	}
	events := w.do(a, Commit{Items: []Item{{o, want.Label}}})
	equal(t, "events", events, []Event{{Kind: Committed, Node: a.node, Bag: 6, CID: o.CID, Serial: 1}})
	equal(t, "commitment", must(w.BySerial(1)), want)
	w.wantFunds(a, 1e14-txFee-objectDeposit-62e6-62e6-31e6, 0, 0)

	equal(t, "events", w.do(p[1], acceptance(p[1], 1, o)), []Event{{Kind: Accepted, Node: p[1].node, Bag: 6, CID: o.CID, Serial: 1}})
	w.idle(p[1], acceptance(p[1], 1, o))
	w.idle(a, Commit{Items: []Item{{o, "another label"}}})
	want.Accepted, want.Uploader, want.Expires = nodes(p[1]), "", Deadline{}
	want.Transfer.Expires = Deadline{Time: w.block.Time.add(day)}
	equal(t, "commitment", must(w.Commitment(6, o.CID)), want)
	equal(t, "kept", all(w.KeptBy(p[1].node, 0)), []Commitment{want})

	w.do(w.owner, commit(0, o))
	both := []Commitment{want, must(w.Commitment(4, o.CID))}
	equal(t, "by CID", must(w.ByCID(o.CID)), both)
	equal(t, "by SHA-1", must(w.BySHA1(o.SHA1)), both)
	equal(t, "by manifest", must(w.BySHA1(o.Manifest)), both)
	equal(t, "from a serial on", all(w.AllCommitments(2)), both[1:])

	w.setPrice("disk", 5)
	equal(t, "events", kinds(w.do(a, Delete{Objects: Select(1)})), []EventKind{Dismissed, Dismissed, Deleted})
	w.wantFunds(a, 1e14-txFee-31e6, 0, 0)
	equal(t, "by SHA-1", must(w.BySHA1(o.SHA1)), both[1:])
	equal(t, "owed for the other bag", must(w.Owes(p[1].node, o.CID)), true)
	for _, holder := range p {
		equal(t, "removals", w.removals(holder), []cid.Cid{o.CID})
		release := Release{[]uint64{all(w.Removals(holder.node, 0))[0].ID}}
		w.idle(a, release)
		w.do(holder, release)
		equal(t, "removals", w.removals(holder), nil)
		w.idle(holder, release)
	}
	w.do(w.owner, Delete{Objects: Select(2)})
	equal(t, "owed", must(w.Owes(p[1].node, o.CID)), false)
}

func TestDeposit(t *testing.T) {
	w := checkedWorld(t, 1)
	a := w.join("ada", RoleMember)
	w.do(a, commit(0, cas.Object{CID: testCID("tree"), Dir: true, Size: (1e14 - txFee - 2*objectDeposit) / 4, DAGSize: 5}, file("empty", 0)))
	w.wantFunds(a, 0, 0, 0)
	equal(t, "a tree by the zero SHA-1", must(w.BySHA1(cas.SHA1{})), nil)
	w.setPrice("disk", 16384)
	w.refuse(a, commit(0, file("2^64 in all", 1<<50)), fault.Refused, "more credit than a channel can issue")
	w.refuse(a, commit(0, file("half", 1<<49), file("the other half", 1<<49)), fault.Refused, "more credit than a channel can issue")
	w.refuse(w.owner, commit(0, file("twice", 1<<50), file("twice", 1)), fault.Invalid, "listed twice")
}

func TestBatchIsAllOrNone(t *testing.T) {
	w, good := checkedWorld(t, 1), file("good", 10)
	w.put(w.owner, 4, file("stored", 1))
	w.refuse(w.owner, commit(0, good, file("stored", 2)), fault.Refused, "remove it first")
	w.refuse(w.owner, commit(0, good, file("dear", 1e14)), fault.Refused, "too little")
	w.refuse(w.owner, commit(0, good, file("bad", -1)), fault.Invalid, "sizes")
	w.refuse(w.owner, commit(0), fault.Invalid, "1 to 1000")
	w.refuse(w.owner, commit(0, files("f", MaxBatch+1)...), fault.Invalid, "1 to 1000")
	w.do(w.owner, commit(0, good, file("stored", 1), good))
	equal(t, "used", w.bag(4).Used, Usage{11, 2})
	w.refuse(w.owner, Accept{Node: w.owner.node, Copies: []Copy{{2, good.CID}, {3, good.CID}}}, fault.NotFound, "no commitment 3")
	w.refuse(w.owner, acceptance(w.owner, 0, good), fault.NotFound, "no commitment 0")
}

func TestFullBatchFitsATransaction(t *testing.T) {
	w := newWorld(t, 1)
	var a Commit
	for i := range MaxBatch {
		a.Items = append(a.Items, Item{file(fmt.Sprint(i), 1e10), strings.Repeat("a", 100)})
	}
	w.do(w.owner, a)
	equal(t, "used", w.bag(4).Used, Usage{1e13, MaxBatch})
}

func TestPendingCommitmentIsReplaced(t *testing.T) {
	w := checkedWorld(t, 1)
	a, wrong, right := w.join("ada", RoleMember), file("data", 2e13), file("data", 1.9e13)
	wrong.SHA1 = cas.SHA1{1}
	w.do(a, commit(0, wrong))
	w.do(a, commit(0, right))
	w.wantFunds(a, 1e14-2*txFee-2e13-objectDeposit-4*1.9e13, 0, 0)
	equal(t, "by the wrong name", must(w.BySHA1(wrong.SHA1)), nil)
	w.do(w.owner, acceptance(w.owner, 1, wrong))
	equal(t, "pending after a late acceptance of the old one", must(w.BySerial(2)).Pending(), true)
	equal(t, "removals", w.removals(w.owner), []cid.Cid{wrong.CID})
}

func TestUploadExpires(t *testing.T) {
	w, late, renewed, done := checkedWorld(t, 1), file("late", 100), file("renewed", 10), file("done", 1)
	a := w.join("ada", RoleMember)
	w.do(a, commit(0, late, renewed, done))
	w.advance(100 * day) // a halt
	w.blocks(graceBlocks - 1)
	w.do(a, commit(0, renewed))
	w.do(w.owner, acceptance(w.owner, 3, done))
	equal(t, "events", kinds(w.advance(time.Second)), []EventKind{Dismissed, Deleted})
	equal(t, "used", w.bucket(1).Used, Usage{11, 2})
	equal(t, "removals", w.removals(w.owner), []cid.Cid{late.CID})
	w.pass(day)
	w.wantFunds(a, 1e14-2*txFee-111-objectDeposit-1, 0, 0)
	w.do(w.owner, Disclaim{w.owner.node, []Serial{3}})
	w.pass(2 * day)
	equal(t, "an object with no whole copy stays", must(w.BySerial(3)).Pending(), false)
}

func TestExpiryIsSpreadOverBlocks(t *testing.T) {
	w := checkedWorld(t, 1)
	w.do(w.owner, commit(0, files("f", maxTimers+5)...))
	w.pass(day)
	equal(t, "objects left", w.bag(4).Used.Objects, 5)
	w.blocks(1)
	equal(t, "objects left", w.bag(4).Used.Objects, 0)
}

func TestUploadKey(t *testing.T) {
	w, o := checkedWorld(t, 1), file("data", 1)
	ada, bob := w.join("ada", RoleMember), w.join("bob", RoleMember)
	w.do(ada, commit(0, o))
	w.do(bob, commit(0, o))
	w.refuse(ada, ResetUpload{[]Serial{1, 2}, ada.node}, fault.Refused, "not among its writers")
	w.refuse(ada, ResetUpload{[]Serial{1, 3}, ada.node}, fault.NotFound, "put the object again")
	w.refuse(ada, ResetUpload{[]Serial{1}, newActor("stranger").node}, fault.NotFound, "no member")
	w.advance(time.Hour)
	w.do(ada, ResetUpload{[]Serial{1}, bob.node})
	w.refuse(bob, ResetUpload{[]Serial{1}, w.owner.node}, fault.Refused, "not among its writers")
	w.advance(time.Hour)
	w.do(bob, ResetUpload{[]Serial{1}, bob.node})
	equal(t, "key", must(w.BySerial(1)).Uploader, bob.node)
	equal(t, "expiry", must(w.BySerial(1)).Expires, Deadline{Time: w.block.Time.add(day)})

	moved := ada.on("new")
	w.do(ada, Recover{moved.binding(w.id)})
	w.do(ada, commit(0, o))
	equal(t, "key", must(w.BySerial(1)).Uploader, moved.node)
	w.do(w.owner, acceptance(w.owner, 1, o))
	w.idle(ada, ResetUpload{[]Serial{1}, bob.node})
}

func TestBlockedUploads(t *testing.T) {
	w, o := checkedWorld(t, 1), file("data", 1)
	w.do(w.owner, commit(0, o))
	w.do(w.owner, BlockUploads{"moving house"})
	w.refuse(w.owner, commit(0, file("new", 1)), fault.Refused, "moving house")
	w.do(w.owner, acceptance(w.owner, 1, o))
	w.do(w.owner, Move{4, 1, SelectAll()})
	w.do(w.owner, Delete{1, SelectAll()})
	w.do(w.owner, BlockUploads{})
	w.do(w.owner, commit(0, o))
}

func TestCommitmentsOfABag(t *testing.T) {
	w := checkedWorld(t, 1)
	for i, name := range []string{"a", "b", "c", "d"} {
		w.do(w.owner, Commit{Bag: []BagID{1, 2, 1, 1}[i], Items: []Item{{file(name, 1), name}}})
	}
	for from, want := range map[Serial]string{0: "acd", 1: "acd", 2: "cd", 4: "d", 5: ""} {
		var labels string
		for _, c := range all(w.Commitments(1, from)) {
			labels += c.Label
		}
		equal(t, "labels", labels, want)
	}
	for c, err := range w.Commitments(1, 2) {
		equal(t, "the first", must(c, err).Serial, 3)
		break
	}
	w.do(w.owner, Delete{1, SelectAll()})
	removals := all(w.Removals(w.owner.node, 0))
	equal(t, "removals from the second on", all(w.Removals(w.owner.node, removals[1].ID)), slices.Delete(removals, 0, 1))
	equal(t, "last serial", must(w.LastSerial()), 4)
}
