package bond

import (
	"slices"

	"github.com/surety-store/surety/internal/fault"
)

// Assign puts a bag on exactly these buckets, as many as it has replicas. It
// then moves only if one of them fails. With none, it is placed like any other
// again. The storage lead signs it.
type Assign struct {
	Bag     BagID      `cbor:"1,keyasint"`
	Buckets []BucketID `cbor:"2,keyasint,omitempty"`
}

func (a Assign) check() error {
	if len(a.Buckets) > maxActive {
		return fault.Invalid.Errorf("a bag lies on at most %d buckets", maxActive)
	}
	return nil
}

func (a Assign) apply(l *ledger, m Member) error {
	if err := l.leadOnly(m, StorageLead, "reassign a bag"); err != nil {
		return err
	}
	b, err := l.liveBag(a.Bag)
	if err != nil {
		return err
	}
	b.Assigned = len(a.Buckets) > 0
	l.saveBag(b)
	if !b.Assigned {
		return nil
	}
	if len(a.Buckets) != b.Copies {
		return fault.Refused.Errorf("bag %s is to have %d copies, so it takes %d buckets, not %d: to change that, use `surety bag set --replicas`",
			b.label(), b.Copies, b.Copies, len(a.Buckets))
	}
	p := l.placement()
	for i, id := range a.Buckets {
		if err := p.mayTake(b, id, a.Buckets[:i]); err != nil {
			return err
		}
	}
	p.assign(b, a.Buckets)
	l.placeBag(b.ID) // one that is on all providers takes those left out again
	return nil
}

func (p placement) mayTake(b Bag, id BucketID, others []BucketID) error {
	c, err := p.findBucket(id)
	switch {
	case err != nil:
		return err
	case !p.staying(id):
		return fault.Refused.Errorf("bucket %d has no operator that is active and staying", id)
	case slices.ContainsFunc(others, func(other BucketID) bool { return p.find(other).Operator == c.Operator }):
		return fault.Refused.Errorf("account %.12s operates two of these buckets, which would be one copy", c.Operator)
	case slices.Contains(b.Buckets, id):
		return nil
	case c.Closed:
		return fault.Refused.Errorf("bucket %d takes no new bags", id)
	case p.providers[c.Operator].Full:
		return fault.Refused.Errorf("the operator of bucket %d has no room", id)
	}
	return c.admits(b.Used)
}

// Rebalance evens out the providers' loads, as happens by itself when one
// joins. The storage lead signs it.
type Rebalance struct{}

func (Rebalance) check() error { return nil }

func (Rebalance) apply(l *ledger, m Member) error {
	if err := l.leadOnly(m, StorageLead, "rebalance"); err != nil {
		return err
	}
	l.placeBags(forBalance)
	return nil
}

// SetFull says whether the signer, a provider, is out of room. While it is, it
// gets no new bag. Each of Bags, which it cannot finish, goes to another
// provider if one can take it.
type SetFull struct {
	Full bool    `cbor:"1,keyasint,omitempty"`
	Bags []BagID `cbor:"2,keyasint,omitempty"`
}

func (a SetFull) check() error {
	if len(a.Bags) > stepsPerBlock || !a.Full && len(a.Bags) > 0 {
		return fault.Invalid.Errorf("only a full provider gives up bags, and at most %d at once", stepsPerBlock)
	}
	return nil
}

func (a SetFull) apply(l *ledger, m Member) error {
	if m.Role != RoleProvider {
		return fault.Refused.Errorf("the account is a %s, not a provider", m.Role)
	}
	if m.Full != a.Full {
		m.Full = a.Full
		if l.save(m); !m.Full {
			l.placeBags(forCopies)
		}
	}
	p := l.placement()
	for _, id := range a.Bags {
		b, _ := get[Bag](l.state, keyBags.bag(id)) // one that is gone has no buckets
		if i := slices.IndexFunc(b.Buckets, func(id BucketID) bool { return p.find(id).Operator == m.Account }); i >= 0 {
			if next := p.leastLoaded(b, b.Buckets); next != 0 {
				p.assign(b, append(slices.Delete(slices.Clone(b.Buckets), i, i+1), next))
			}
		}
	}
	return nil
}
