package bond

import (
	"slices"

	"github.com/surety-store/surety/internal/fault"
)

// Operator is a distributor's place at a family's bucket.
type Operator struct {
	Bucket   FamilyBucketID `cbor:"1,keyasint"`
	Account  Account        `cbor:"2,keyasint"`
	Invited  bool           `cbor:"3,keyasint,omitempty"` // it has yet to accept
	Serving  bool           `cbor:"4,keyasint,omitempty"` // it has picked the bucket for its node
	Metadata string         `cbor:"5,keyasint,omitempty"`
}

func operatorKey(a Account, b FamilyBucketID) key { return keyOperators.id(a).familyBucket(b) }

func (l *ledger) saveOperator(o Operator) { put(l, operatorKey(o.Account, o.Bucket), o) }

func (s *state) findOperator(a Account, id FamilyBucketID) (Operator, error) {
	if _, err := s.findFamilyBucket(id); err != nil {
		return Operator{}, err
	}
	o, ok := get[Operator](s, operatorKey(a, id))
	if !ok {
		return o, fault.Refused.Errorf("account %.12s neither operates distribution bucket %d nor is invited to: the distribution lead invites", a, id)
	}
	return o, nil
}

// Operators returns a bucket's operators and invitations, oldest first.
func (v View) Operators(b FamilyBucket) ([]Operator, error) {
	return read(v, func(s *state) (all []Operator) {
		for _, a := range b.Operators {
			if o, ok := get[Operator](s, operatorKey(a, b.ID)); ok {
				all = append(all, o)
			}
		}
		return all
	})
}

// Operated returns an account's places and invitations, in the order of their buckets.
func (v View) Operated(a Account) ([]Operator, error) {
	return readList[Operator](v, keyOperators.id(a))
}

func (l *ledger) dropOperator(o Operator) {
	l.remove(operatorKey(o.Account, o.Bucket))
	b := l.familyBucket(o.Bucket)
	b.Operators = without(b.Operators, o.Account)
	l.saveFamilyBucket(b)
}

// endDistributing makes m a plain member if it is a distributor. The caller saves m.
func (l *ledger) endDistributing(m *Member) {
	if m.Role != RoleDistributor {
		return
	}
	m.Role, m.Distributed, m.URL, m.Live, m.Suspension = RoleMember, true, "", false, Suspension{}
	for _, o := range list[Operator](l.state, keyOperators.id(m.Account)) {
		l.dropOperator(o)
	}
}

// InviteDistributor asks a distributor to operate a bucket. The distribution
// lead signs it. Repeating it changes nothing.
type InviteDistributor struct {
	Bucket  FamilyBucketID `cbor:"1,keyasint"`
	Account Account        `cbor:"2,keyasint"`
}

func (InviteDistributor) check() error { return nil }

func (a InviteDistributor) apply(l *ledger, signer Member) error {
	b, err := l.leadsFamilyBucket(signer, a.Bucket, "invite a distributor")
	if err != nil {
		return err
	}
	m, err := l.findMember(a.Account)
	switch {
	case err != nil:
		return err
	case m.Role != RoleDistributor:
		return fault.Refused.Errorf("account %.12s is a %s, and only a distributor can operate this bucket: it joins by `surety invite --role distributor`", m.Account, m.Role)
	case slices.Contains(b.Operators, m.Account):
		return nil
	case len(b.Operators) == maxOperators:
		return fault.Refused.Errorf("distribution bucket %d has %d operators and invitations, which is the limit: remove or cancel one", b.ID, maxOperators)
	}
	b.Operators = append(b.Operators, m.Account)
	l.saveFamilyBucket(b)
	l.saveOperator(Operator{Bucket: b.ID, Account: m.Account, Invited: true})
	return nil
}

// AcceptFamilyBucket makes its signer an operator of a bucket that it was
// invited to, and has its node serve it. Repeating it changes nothing.
type AcceptFamilyBucket struct {
	Bucket FamilyBucketID `cbor:"1,keyasint"`
}

func (AcceptFamilyBucket) check() error { return nil }

func (a AcceptFamilyBucket) apply(l *ledger, m Member) error {
	o, err := l.findOperator(m.Account, a.Bucket)
	if err == nil && o.Invited {
		o.Invited, o.Serving = false, true
		l.saveOperator(o)
	}
	return err
}

// ownOrLed returns an operator's record for itself or the distribution lead to change.
func (l *ledger) ownOrLed(signer Member, a Account, id FamilyBucketID, what string) (Operator, error) {
	if signer.Account != a {
		if err := l.leadOnly(signer, DistributionLead, what); err != nil {
			return Operator{}, err
		}
	}
	return l.findOperator(a, id)
}

// RemoveOperator takes a distributor off a bucket, or with Invited cancels its
// invitation. The distribution lead signs it, or that distributor.
type RemoveOperator struct {
	Bucket  FamilyBucketID `cbor:"1,keyasint"`
	Account Account        `cbor:"2,keyasint"`
	Invited bool           `cbor:"3,keyasint,omitempty"`
}

func (RemoveOperator) check() error { return nil }

func (a RemoveOperator) apply(l *ledger, m Member) error {
	o, err := l.ownOrLed(m, a.Account, a.Bucket, "remove another operator")
	switch {
	case err != nil:
		return err
	case a.Invited && !o.Invited:
		return fault.Refused.Errorf("account %.12s has accepted distribution bucket %d: use `surety distribution remove-operator`", o.Account, o.Bucket)
	}
	l.dropOperator(o)
	return nil
}

// DescribeOperator replaces an operator's metadata. The distribution lead signs it, or that operator.
type DescribeOperator struct {
	Bucket   FamilyBucketID `cbor:"1,keyasint"`
	Account  Account        `cbor:"2,keyasint"`
	Metadata string         `cbor:"3,keyasint,omitempty"`
}

func (a DescribeOperator) check() error { return checkMetadata(a.Metadata) }

func (a DescribeOperator) apply(l *ledger, m Member) error {
	o, err := l.ownOrLed(m, a.Account, a.Bucket, "describe another operator")
	if err == nil {
		o.Metadata = a.Metadata
		l.saveOperator(o)
	}
	return err
}

// Serve picks which of the buckets that its signer operates its node serves: these, and no others.
type Serve struct {
	Buckets []FamilyBucketID `cbor:"1,keyasint,omitempty"`
}

func (a Serve) check() error {
	if len(a.Buckets) > maxFamilies*maxFamilyBuckets {
		return fault.Invalid.Errorf("a channel has at most %d distribution buckets", maxFamilies*maxFamilyBuckets)
	}
	return nil
}

func (a Serve) apply(l *ledger, m Member) error {
	if err := distributorOnly(m); err != nil {
		return err
	}
	for _, id := range a.Buckets {
		if o, err := l.findOperator(m.Account, id); err != nil {
			return err
		} else if o.Invited {
			return fault.Refused.Errorf("this account has yet to accept its invitation: run `surety distribution accept %d`", id)
		}
	}
	for _, o := range list[Operator](l.state, keyOperators.id(m.Account)) {
		if serving := slices.Contains(a.Buckets, o.Bucket); serving != o.Serving {
			o.Serving = serving
			l.saveOperator(o)
		}
	}
	return nil
}

func distributorOnly(m Member) error {
	if m.Role != RoleDistributor {
		return fault.Refused.Errorf("the account is a %s, not a distributor: a distributor joins by `surety invite --role distributor`", m.Role)
	}
	return nil
}
