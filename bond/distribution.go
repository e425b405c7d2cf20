package bond

import (
	"cmp"
	"iter"
	"slices"

	"github.com/surety-store/surety/internal/fault"
)

// Share is how many of a family's buckets a policy gives a bag.
type Share struct {
	Family  FamilyID `cbor:"1,keyasint"`
	Buckets int      `cbor:"2,keyasint"`
}

func (s *state) shares(kind BagKind) []Share {
	shares, _ := get[[]Share](s, keyShares.text(string(kind)))
	return shares
}

func (l *ledger) saveShares(kind BagKind, shares []Share) {
	if k := keyShares.text(string(kind)); len(shares) > 0 {
		put(l, k, shares)
	} else {
		l.remove(k)
	}
}

// Shares returns the distribution policy of a kind of bag.
func (v View) Shares(kind BagKind) ([]Share, error) {
	return read(v, func(s *state) []Share { return s.shares(kind) })
}

// DistributedBy yields the bags of a family's bucket, in ascending order.
func (v View) DistributedBy(id FamilyBucketID) iter.Seq2[BagID, error] {
	return walk(v, keyDistributed.familyBucket(id).fixed, 0, itself[BagID])
}

// distribute puts b on a bucket that it is not on, and undistribute takes it
// off one that it is on. The caller saves b.
func (l *ledger) distribute(b *Bag, bucket FamilyBucket) {
	b.Distribution = append(b.Distribution, bucket.ID)
	slices.Sort(b.Distribution)
	put(l, keyDistributed.familyBucket(bucket.ID).bag(b.ID), b.ID)
	bucket.Bags++
	l.saveFamilyBucket(bucket)
}

func (l *ledger) undistribute(b *Bag, bucket FamilyBucket) {
	b.Distribution = without(b.Distribution, bucket.ID)
	l.remove(keyDistributed.familyBucket(bucket.ID).bag(b.ID))
	bucket.Bags--
	l.saveFamilyBucket(bucket)
}

// followShares gives b what it lacks of each share of its kind's policy, as far
// as there are open buckets: those with the fewest bags, then the lowest IDs.
// The caller saves b.
func (l *ledger) followShares(b *Bag) {
	for _, share := range l.shares(b.Kind) {
		var open []FamilyBucket
		for _, id := range l.family(share.Family).Buckets {
			if slices.Contains(b.Distribution, id) {
				share.Buckets--
			} else if bucket := l.familyBucket(id); !bucket.Closed {
				open = append(open, bucket)
			}
		}
		slices.SortStableFunc(open, func(a, b FamilyBucket) int { return cmp.Compare(a.Bags, b.Bags) })
		for i := range min(share.Buckets, len(open), maxDistribution-len(b.Distribution)) {
			l.distribute(b, open[i])
		}
	}
}

// SetShares replaces the distribution policy that new bags of a kind follow.
// The one bag of a static kind follows it at once. The distribution lead signs it.
type SetShares struct {
	Kind   BagKind `cbor:"1,keyasint"`
	Shares []Share `cbor:"2,keyasint,omitempty"` // in the order of their families
}

func (a SetShares) check() error {
	total := 0
	for i, s := range a.Shares {
		if i > 0 && s.Family <= a.Shares[i-1].Family {
			return fault.Invalid.Errorf("a policy lists each family once, in the order of their numbers")
		}
		if s.Buckets < 1 || s.Buckets > maxShared-total {
			return fault.Invalid.Errorf("a policy takes at least 1 bucket of each of its families, and at most %d in all", maxShared)
		}
		total += s.Buckets
	}
	return a.Kind.check()
}

func (a SetShares) apply(l *ledger, m Member) error {
	if err := l.leadOnly(m, DistributionLead, "set a distribution policy"); err != nil {
		return err
	}
	for _, s := range a.Shares {
		if _, err := l.findFamily(s.Family); err != nil {
			return err
		}
	}
	l.saveShares(a.Kind, a.Shares)
	if id, ok := a.Kind.staticBag(); ok {
		return FollowShares{[]BagID{id}}.apply(l, m)
	}
	return nil
}

// FollowShares has bags that exist follow their kinds' policies, and takes no
// bucket away. It passes over bags that are gone. The distribution lead signs it.
type FollowShares struct {
	Bags []BagID `cbor:"1,keyasint"`
}

func checkBags(bags []BagID) error {
	if len(bags) == 0 || len(bags) > MaxBags {
		return fault.Invalid.Errorf("one step takes 1 to %d bags, not %d", MaxBags, len(bags))
	}
	return nil
}

func (a FollowShares) check() error { return checkBags(a.Bags) }

func (a FollowShares) apply(l *ledger, m Member) error {
	if err := l.leadOnly(m, DistributionLead, "apply a distribution policy"); err != nil {
		return err
	}
	for _, id := range a.Bags {
		if b, err := l.liveBag(id); err == nil {
			l.followShares(&b)
			l.saveBag(b)
		}
	}
	return nil
}

// Distribute puts bags on a family's bucket, or with Off takes them away. Those
// that are so already stay as they are. The distribution lead signs it.
type Distribute struct {
	Bucket FamilyBucketID `cbor:"1,keyasint"`
	Bags   []BagID        `cbor:"2,keyasint"`
	Off    bool           `cbor:"3,keyasint,omitempty"`
}

func (a Distribute) check() error { return checkBags(a.Bags) }

func (a Distribute) apply(l *ledger, m Member) error {
	if _, err := l.leadsFamilyBucket(m, a.Bucket, "assign bags to distributors"); err != nil {
		return err
	}
	for _, id := range a.Bags {
		b, err := l.bagRecord(id)
		switch bucket := l.familyBucket(a.Bucket); {
		case err != nil:
			return err
		case slices.Contains(b.Distribution, bucket.ID) != a.Off:
			continue
		case a.Off:
			l.undistribute(&b, bucket)
		case bucket.Closed:
			return fault.Refused.Errorf("distribution bucket %d takes no new bags: open it with `surety distribution bucket set %d --accepting=true`", bucket.ID, bucket.ID)
		case len(b.Distribution) == maxDistribution:
			return fault.Refused.Errorf("bag %s is on %d distribution buckets, which is the limit: unassign it from one", b.label(), maxDistribution)
		default:
			l.distribute(&b, bucket)
		}
		l.saveBag(b)
	}
	return nil
}
