package bond

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

func TestBagsGoToTheLeastLoaded(t *testing.T) {
	w := checkedWorld(t, 5)
	for i := range 12 {
		w.join(fmt.Sprint(i), RoleMember)
	}
	equal(t, "loads", w.loads(), []int{12, 12, 12, 12, 12})

	held := must(w.BagsOf(w.providers[1].node))
	var moved []BagID
	for _, e := range w.do(w.owner, Remove{Account: w.providers[1].account}) {
		if e.Kind == BagMoved {
			moved = append(moved, e.Bag)
		}
	}
	equal(t, "moved", moved, held)
	equal(t, "load of the one that left", w.loads()[1], 0)

	w.put(w.owner, w.bagOn("large", 1), file("data", 1e9))
	equal(t, "by bytes", slices.Contains(w.holders(w.join("ada", RoleMember)), w.owner.node), false)
}

func TestBagsFollowTheReplicasSetting(t *testing.T) {
	w := checkedWorld(t, 4)
	own := w.createBag(w.owner, "own", ProjectBag, 3)
	w.do(w.owner, Set{"replicas", "9"})
	sameNodes(t, "holders", w.holders(w.owner), w.providers...)
	equal(t, "copies", w.bag(4).Copies, 9)
	w.do(w.owner, Set{"replicas", "2"})
	equal(t, "holders", []int{len(w.holders(w.owner)), len(w.bag(own).Holders)}, []int{2, 3})
}

func TestNewProviderTakesAShare(t *testing.T) {
	w := checkedWorld(t, 3)
	pinned := w.bagOn("pinned", 1, 2, 3)
	w.put(w.owner, pinned, file("data", 1e6))
	for i := range 11 {
		w.put(w.owner, w.createBag(w.owner, fmt.Sprint("bag", i), ProjectBag, 0), file("data", 1e6))
	}
	w.addProvider()
	for _, b := range must(w.Buckets()) {
		equal(t, "bytes", b.Used.Bytes, 9e6)
	}
	equal(t, "an assigned bag", w.bag(pinned).Buckets, []BucketID{1, 2, 3})
	for _, c := range all(w.AllCommitments(0)) {
		w.wantCopies(c.Serial, w.providers[:3]...)
	}
	w.do(w.owner, Rebalance{})
	equal(t, "moves once the load is even", w.do(w.owner, Rebalance{}), nil)
}

func TestAssign(t *testing.T) {
	w := checkedWorld(t, 4)
	p, bag := w.providers, w.bagOn("survey", 1, 2)
	w.put(w.owner, bag, file("data", 100))
	w.do(w.owner, CreateBucket{Invite: w.owner.account, Voucher: Usage{Bytes: 99}})
	refuse := func(kind fault.Kind, text string, buckets ...BucketID) {
		t.Helper()
		w.refuse(w.owner, Assign{bag, buckets}, kind, text)
	}
	refuse(fault.Refused, "no operator", 2, 5)
	w.do(w.owner, AcceptBucket{5})
	w.do(p[2], UpdateBucket{Bucket: 3, Closed: new(true)})
	w.do(p[3], SetFull{Full: true})
	refuse(fault.Refused, "takes 2 buckets, not 1", 1)
	refuse(fault.Refused, "one copy", 1, 1)
	refuse(fault.Refused, "one copy", 1, 5)
	refuse(fault.Refused, "voucher", 2, 5)
	refuse(fault.Refused, "no new bags", 1, 3)
	refuse(fault.Refused, "no room", 1, 4)
	refuse(fault.NotFound, "no bucket 6", 1, 6)
	refuse(fault.Invalid, "at most 150", make([]BucketID, maxActive+1)...)

	w.do(p[3], SetFull{})
	w.do(w.owner, Suspend{p[1].account, "slow"})
	equal(t, "buckets after one has failed", w.bag(bag).Buckets, []BucketID{1, 4})
	w.do(w.owner, Assign{Bag: bag})
	equal(t, "assigned", w.bag(bag).Assigned, false)
}

func TestFullProvider(t *testing.T) {
	w := checkedWorld(t, 2)
	p := w.providers[1]
	one, two := w.bagOn("one", 2), w.bagOn("two", 1, 2)
	w.put(w.owner, one, file("data", 1))
	w.do(p, SetFull{true, []BagID{one, two, 99}})
	equal(t, "a bag that another can take", w.bag(one).Buckets, []BucketID{1})
	equal(t, "a bag that none can", w.bag(two).Buckets, []BucketID{1, 2})
	w.wantCopies(1, p)
	ada := w.join("ada", RoleMember)
	sameNodes(t, "holders of a new bag", w.holders(ada), w.owner)
	w.do(p, SetFull{})
	sameNodes(t, "holders", w.holders(ada), w.providers...)

	w.refuse(ada, SetFull{Full: true}, fault.Refused, "not a provider")
	w.refuse(p, SetFull{Bags: []BagID{two}}, fault.Invalid, "only a full provider")
	w.refuse(p, SetFull{true, make([]BagID, stepsPerBlock+1)}, fault.Invalid, "at most 64")
}

func TestRoundTakesManyBlocks(t *testing.T) {
	w := checkedWorld(t, 2)
	p, last := w.providers[1], w.manyBags(bagsPerBlock+20, 1)
	w.do(w.owner, Assign{last, []BucketID{2}})
	held := int(w.bucket(2).Bags)
	w.do(w.owner, VacateBucket{2})
	equal(t, "moved at once", held-int(w.bucket(2).Bags), stepsPerBlock)
	w.do(w.owner, InviteOperator{2, p.account})
	w.refuse(p, AcceptBucket{2}, fault.Unavailable, "still being placed")
	w.do(w.owner, commit(last, file("data", 1)))
	equal(t, "a bag that is written to does not wait", w.bag(last).Buckets, []BucketID{1})
	checkInvariants(t, w.store)
	equal(t, "blocks", w.finish(), 4)

	w.do(w.owner, Rebalance{})
	for range 3 {
		w.join(fmt.Sprint("meanwhile ", w.serial), RoleMember)
	}
	equal(t, "blocks for a round that moves nothing", w.finish(), 1)
	w.do(p, AcceptBucket{2})
	w.finish()
	equal(t, "balanced", w.bucket(2).Bags > bagsPerBlock/2, true)
}

func TestChangesDoNotHoldARoundBack(t *testing.T) {
	w := checkedWorld(t, 3)
	w.manyBags(bagsPerBlock, 1)
	last := w.bagOn("last", 3)
	w.do(w.owner, VacateBucket{3})
	for range 4 {
		w.do(w.providers[1], SetFull{Full: true})
		w.do(w.providers[1], SetFull{})
		w.advance(time.Second)
	}
	equal(t, "holders of the last bag", len(w.bag(last).Holders), 1)

	w.finish()
	w.do(w.owner, Rebalance{})
	w.do(w.owner, Set{"replicas", "1"})
	w.finish()
	equal(t, "holders of a bag that the round had passed", len(w.bag(1).Holders), 1)
}
