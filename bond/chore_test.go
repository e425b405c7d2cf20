package bond

import (
	"slices"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

func TestMove(t *testing.T) {
	w, o := checkedWorld(t, 2), file("data", 100)
	p, from, to := w.providers, w.bagOn("from", 1), w.bagOn("to", 2)
	w.put(w.owner, from, o, file("stays", 1))
	w.refuse(w.owner, Move{from, from, Select(1)}, fault.Invalid, "already")
	w.refuse(w.owner, Move{from, to, Select(3)}, fault.NotFound, "none of these")
	w.refuse(w.owner, Move{to, from, SelectAll()}, fault.NotFound, "none of these")
	w.refuse(w.owner, Move{from, 5, Select(1)}, fault.Refused, "not among its writers")
	w.refuse(p[1], Move{from, 5, Select(1)}, fault.Refused, "not among its writers")

	equal(t, "events", w.do(w.owner, Move{from, to, Select(1, 3)}), []Event{{Kind: Moved, Bag: to, CID: o.CID, Serial: 1}})
	equal(t, "used", []Usage{w.bag(from).Used, w.bag(to).Used}, []Usage{{1, 1}, {100, 1}})
	w.wantCopies(1, p[0])
	w.replicate(to)
	w.wantCopies(1, p[1])
	equal(t, "removals", w.removals(p[0]), []cid.Cid{o.CID})
}

func TestMoveMergesTwins(t *testing.T) {
	w, o := checkedWorld(t, 3), file("data", 100)
	p, from, to := w.providers, w.bagOn("from", 1, 2), w.bagOn("to", 3)
	w.put(w.owner, from, o)
	w.put(w.owner, to, o)
	w.do(p[1], Disclaim{p[1].node, []Serial{1}})
	w.do(p[2], Disclaim{p[2].node, []Serial{2}})
	w.do(w.owner, Move{from, to, SelectAll()})
	equal(t, "commitments", len(must(w.ByCID(o.CID))), 1)
	w.wantFunds(w.owner, 99e12-4*txFee-2*bagDeposit-objectDeposit-100-2*100, 1e12, 0)
	w.wantCopies(2, p[0])
	sameNodes(t, "damaged", must(w.BySerial(2)).Damaged, p[1:]...)
	for _, keeper := range p {
		equal(t, "owed", must(w.Owes(keeper.node, o.CID)), true)
	}

	w.do(w.owner, commit(from, o))
	w.do(w.owner, Move{to, from, SelectAll()})
	equal(t, "in place of a pending twin", must(w.Commitment(from, o.CID)).Serial, 2)
	equal(t, "used", w.bag(from).Used, Usage{100, 1})
}

// twoBags returns a world whose first bag has the objects 1 to 150, which is over two blocks' share.
func twoBags(t *testing.T) (w *world, from, to BagID, objects []cas.Object) {
	w, objects = checkedWorld(t, 2), files("f", 150)
	from, to = w.bagOn("from", 1), w.bagOn("to", 2)
	w.put(w.owner, from, objects...)
	return w, from, to, objects
}

func TestLargeMove(t *testing.T) {
	w, from, to, _ := twoBags(t)
	w.do(w.owner, UpdateBucket{Bucket: 2, MaxObjects: new(int64(151))})
	equal(t, "moved at once", len(w.do(w.owner, Move{from, to, SelectAll()})), stepsPerBlock)
	equal(t, "used, with the reservation", w.bag(to).Used, Usage{1500, 150})
	checkInvariants(t, w.store)
	w.refuse(w.owner, commit(to, files("new", 2)...), fault.Refused, "voucher")
	for _, a := range []Action{Move{from, 4, SelectAll()}, Move{4, to, SelectAll()}, DeleteBag{from, true}, DeleteBag{to, true}} {
		w.refuse(w.owner, a, fault.Unavailable, "in the middle")
	}
	w.do(w.owner, commit(from, files("later", 2)...))
	w.do(w.owner, Delete{from, Select(152)})
	equal(t, "blocks", w.finish(), 2)
	equal(t, "used", []Usage{w.bag(from).Used, w.bag(to).Used}, []Usage{{10, 1}, {1500, 150}})
	w.wantCopies(150, w.owner)
}

func TestDeleteWaitsForAMove(t *testing.T) {
	w, from, to, _ := twoBags(t)
	w.do(w.owner, Move{from, to, SelectAll()})
	w.blocks(1) // what is left would now fit one Delete
	w.refuse(w.owner, Delete{from, SelectAll()}, fault.Unavailable, "in the middle")
	w.refuse(w.owner, Delete{to, Select(1, 150)}, fault.Unavailable, "in the middle")
	w.finish()
	w.refuse(w.owner, Delete{from, SelectAll()}, fault.NotFound, "none of these")
	equal(t, "objects", w.bag(to).Used.Objects, 150)
}

func TestCommitOvertakesAMove(t *testing.T) {
	w, from, to, objects := twoBags(t)
	w.do(w.owner, Move{from, to, SelectAll()})
	w.do(w.owner, commit(from, objects[149]))
	w.do(w.owner, commit(to, objects[148]))
	equal(t, "the one that was on its way", must(w.Commitment(to, objects[148].CID)).Serial, 149)
	checkInvariants(t, w.store)
	w.finish()
	equal(t, "put again", must(w.Commitment(from, objects[149].CID)).Serial, 151)
	equal(t, "used", []Usage{w.bag(from).Used, w.bag(to).Used}, []Usage{{10, 1}, {1500, 150}})
}

func TestCommitOvertakesADeletion(t *testing.T) {
	w, bag, _, objects := twoBags(t)
	var most []Serial
	for n := range Serial(149) {
		most = append(most, n+1)
	}
	w.do(w.owner, Delete{bag, Select(most...)})
	w.refuse(w.owner, Delete{bag, SelectAll()}, fault.Unavailable, "in the middle")
	w.do(w.owner, Delete{bag, Select(100)})
	w.do(w.owner, commit(bag, objects[0], objects[148], objects[149]))
	w.finish()
	var left []Serial
	for _, c := range all(w.Commitments(bag, 0)) {
		left = append(left, c.Serial)
	}
	equal(t, "serials", left, []Serial{150, 151, 152})
	w.wantFunds(w.owner, 99e12-4*txFee-2*bagDeposit-3*(objectDeposit+10)-152*10, 1e12, 0)
}

func TestDeletingALargeBag(t *testing.T) {
	w, bag, other, _ := twoBags(t)
	w.put(w.owner, other, file("data", 1))
	w.do(w.owner, DeleteBag{bag, true})
	equal(t, "deleting", w.bag(bag).Deleting, true)
	checkInvariants(t, w.store)
	for _, a := range []Action{commit(bag, file("new", 1)), Move{other, bag, SelectAll()}, Move{bag, other, SelectAll()}, UpdateBag{Bag: bag}} {
		w.refuse(w.owner, a, fault.NotFound, "being deleted")
	}
	again := w.createBag(w.owner, "from", ProjectBag, 0)
	equal(t, "blocks", w.finish(), 2)
	_, err := w.Bag(bag)
	wantFault(t, err, fault.NotFound, "no bag")
	equal(t, "the name", must(w.BagNamed(w.owner.account, "from")).ID, again)
	equal(t, "removals", len(w.removals(w.owner)), 150)
	w.wantFunds(w.owner, 99e12-5*txFee-2*bagDeposit-(objectDeposit+1)-(150*10+1), 1e12, 0)
}

func TestExpiryDuringAMoveFreesItsReservation(t *testing.T) {
	w := checkedWorld(t, 1)
	w.do(w.owner, commit(4, files("f", 100)...))
	w.advance(day)
	w.blocks(graceBlocks - 1)
	w.do(w.owner, Move{4, 1, SelectAll()})
	w.finish()
	equal(t, "used", w.bucket(1).Used, Usage{})
}

func TestMoveCountsALimitedNumberOfObjects(t *testing.T) {
	store, bag := newMemory(), Bag{ID: 1, Used: Usage{maxCounted + 10, maxCounted + 10}}
	l := newLedger(store, Block{})
	var serials []Serial
	for n := range Serial(bag.Used.Objects) {
		put(l, keyContents.bag(bag.ID).serial(n+1), content{n + 1, 1})
		serials = append(serials, n+1)
	}
	must(l.commit(store))
	s := &state{r: store}
	equal(t, "at the limit", s.measure(bag, Select(serials[:maxCounted]...)), Usage{maxCounted, maxCounted})
	equal(t, "past it", s.measure(bag, Select(slices.Delete(serials, 0, 1)...)), bag.Used)
}
