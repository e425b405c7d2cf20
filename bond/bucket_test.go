package bond

import (
	"strings"
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

func TestBucketLife(t *testing.T) {
	w := checkedWorld(t, 2)
	lead, p := w.owner, w.providers[1]
	w.refuse(lead, CreateBucket{Invite: w.join("ada", RoleMember).account}, fault.Refused, "only a provider")
	w.do(lead, CreateBucket{Invite: lead.account, Voucher: Usage{1000, 10}})
	equal(t, "bucket", w.bucket(3), Bucket{ID: 3, Invited: lead.account, Voucher: Usage{1000, 10}})
	w.refuse(p, AcceptBucket{3}, fault.Refused, "not invited")
	w.refuse(lead, InviteOperator{3, p.account}, fault.Refused, "cancel that first")
	w.do(lead, InviteOperator{Bucket: 3})
	w.refuse(lead, AcceptBucket{3}, fault.Refused, "not invited")
	w.refuse(lead, InviteOperator{Bucket: 3}, fault.Refused, "no one is invited")
	w.do(lead, InviteOperator{3, p.account})
	w.do(p, AcceptBucket{3})
	w.refuse(lead, InviteOperator{3, lead.account}, fault.Refused, "vacate it first")

	w.do(p, UpdateBucket{Bucket: 3, Metadata: new("rack 4")})
	w.idle(p, UpdateBucket{Bucket: 3, Metadata: new("rack 4")})
	equal(t, "metadata", w.bucket(3).Metadata, "rack 4")
	bag := w.createBag(lead, "all", ProjectBag, AllReplicas)
	equal(t, "one bucket of each operator, the emptier", w.bag(bag).Buckets, []BucketID{3, 1})
	equal(t, "bags of the node, in both its buckets", w.loads(), []int{7, 7})

	w.refuse(lead, DeleteBucket{3}, fault.Refused, "has 1 bags")
	w.do(lead, VacateBucket{3})
	equal(t, "bucket", w.bucket(3), Bucket{ID: 3, Voucher: Usage{1000, 10}})
	equal(t, "buckets", w.bag(bag).Buckets, []BucketID{1, 2})
	w.do(lead, InviteOperator{3, p.account})
	w.do(lead, Remove{Account: p.account})
	w.refuse(p, AcceptBucket{3}, fault.Refused, "only a provider")
	w.do(lead, DeleteBucket{3})
	w.refuse(lead, DeleteBucket{3}, fault.NotFound, "no bucket 3")
}

func TestWhoChangesABucket(t *testing.T) {
	w := checkedWorld(t, 3)
	lead, p, other := w.owner, w.providers[1], w.providers[2]
	for _, a := range []Action{
		CreateBucket{}, InviteOperator{2, p.account}, VacateBucket{2}, DeleteBucket{2}, Assign{Bag: 4}, Rebalance{}, BlockUploads{"no"},
		UpdateBucket{Bucket: 2, MaxBytes: new(int64(1))}, UpdateBucket{Bucket: 2, MaxObjects: new(int64(1))},
	} {
		w.refuse(p, a, fault.Refused, "only the storage lead")
	}
	w.refuse(other, UpdateBucket{Bucket: 2, Closed: new(true)}, fault.Refused, "only the storage lead")
	w.refuse(lead, UpdateBucket{Bucket: 2, Metadata: new("")}, fault.Refused, "only the operator")
	w.refuse(p, UpdateBucket{Bucket: 2, Metadata: new(strings.Repeat("a", maxMetadata+1))}, fault.Invalid, "over the limit")
	w.refuse(lead, UpdateBucket{Bucket: 2, MaxBytes: new(int64(-1))}, fault.Invalid, "a voucher is for")
	w.refuse(lead, CreateBucket{Voucher: Usage{Objects: maxBucketObjects + 1}}, fault.Invalid, "a voucher is for")
}

func TestBucketsAreLimited(t *testing.T) {
	w := newWorld(t, 1)
	l := open(w.store, w.block)
	for range maxBuckets - 2 {
		l.newBucket(Bucket{})
	}
	must(l.commit(w.store))
	w.do(w.owner, CreateBucket{})
	w.refuse(w.owner, CreateBucket{}, fault.Refused, "the limit")
}

func TestClosedBucketKeepsItsBags(t *testing.T) {
	w := checkedWorld(t, 1)
	w.do(w.owner, UpdateBucket{Bucket: 1, Closed: new(true)})
	w.put(w.owner, 4, file("data", 1))
	bag := w.createBag(w.owner, "new", ProjectBag, 0)
	w.refuse(w.owner, commit(bag, file("data", 1)), fault.Refused, "no bucket takes")
	w.do(w.owner, UpdateBucket{Bucket: 1, Closed: new(false)})
	sameNodes(t, "holders", w.bag(bag).Holders, w.owner)
}

func TestVoucherAtUpload(t *testing.T) {
	w := checkedWorld(t, 2)
	w.do(w.owner, UpdateBucket{Bucket: 2, MaxBytes: new(int64(100)), MaxObjects: new(int64(3))})
	w.do(w.owner, commit(1, file("a", 60)))
	w.refuse(w.owner, commit(4, file("b", 20), file("c", 21)), fault.Refused, "for 100 bytes, 60 are used, and this takes 41")
	w.do(w.owner, commit(4, file("b", 20), file("c", 20)))
	w.refuse(w.owner, commit(4, file("empty", 0)), fault.Refused, "for 3 objects")
	w.do(w.owner, commit(4, file("b", 19))) // in place of the pending one
	equal(t, "used", w.bucket(2).Used, Usage{99, 3})

	w.do(w.owner, UpdateBucket{Bucket: 2, MaxBytes: new(int64(1))})
	equal(t, "bags under a lowered voucher", w.loads(), []int{5, 5})
	w.do(w.owner, commit(1, file("a", 60))) // which adds nothing
	w.do(w.owner, UpdateBucket{Bucket: 2, MaxBytes: new(int64(0)), MaxObjects: new(int64(0))})
	w.do(w.owner, commit(4, file("d", 1e9)))
}

func TestVoucherAtMove(t *testing.T) {
	w := checkedWorld(t, 2)
	from, to, beside := w.bagOn("from", 1), w.bagOn("to", 2), w.bagOn("beside", 1)
	n := w.put(w.owner, from, file("a", 60), file("b", 40), file("c", 1))
	w.do(w.owner, UpdateBucket{Bucket: 1, MaxBytes: new(int64(101))})
	w.do(w.owner, UpdateBucket{Bucket: 2, MaxBytes: new(int64(100))})
	w.refuse(w.owner, Move{from, to, SelectAll()}, fault.Refused, "this takes 101")
	w.do(w.owner, Move{from, beside, SelectAll()}) // within one full bucket
	w.do(w.owner, Move{beside, to, Select(n, n+1)})
	equal(t, "used", []Usage{w.bucket(1).Used, w.bucket(2).Used}, []Usage{{1, 1}, {100, 2}})
}

func TestFreedRoomGoesToABagThatIsShort(t *testing.T) {
	w := checkedWorld(t, 2)
	filler, short := w.bagOn("filler", 2), w.bagOn("short", 1)
	w.put(w.owner, filler, file("a", 60))
	w.put(w.owner, short, file("b", 60))
	w.do(w.owner, UpdateBucket{Bucket: 2, MaxBytes: new(int64(100))})
	w.do(w.owner, UpdateBag{Bag: short, Replicas: new(Replicas(2))})
	equal(t, "blocks of placement with no room", w.finish(), 0)
	equal(t, "buckets", w.bag(short).Buckets, []BucketID{1})
	w.do(w.owner, Delete{filler, SelectAll()})
	w.finish()
	equal(t, "buckets", w.bag(short).Buckets, []BucketID{1, 2})
}
