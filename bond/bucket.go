package bond

import (
	"cmp"

	"github.com/surety-store/surety/internal/fault"
)

// BucketID names a bucket. The first is 1.
type BucketID uint64

// Bucket is a provider's promise to hold bags. A provider that becomes active
// with none gets one, with no limits.
type Bucket struct {
	ID       BucketID `cbor:"1,keyasint"`
	Operator Account  `cbor:"2,keyasint,omitzero"`
	Invited  Account  `cbor:"3,keyasint,omitzero"`  // only while it has no operator
	Closed   bool     `cbor:"4,keyasint,omitempty"` // it takes no new bags
	Metadata string   `cbor:"5,keyasint,omitempty"`
	Voucher  Usage    `cbor:"6,keyasint,omitzero"` // the most that it holds; zero is no limit
	Used     Usage    `cbor:"7,keyasint,omitzero"`
	Bags     int64    `cbor:"8,keyasint,omitempty"`
}

// admits returns fault.Refused if more would take the bucket past its voucher.
func (b Bucket) admits(more Usage) error {
	bytes, objects := cmp.Or(b.Voucher.Bytes, maxBucketBytes), cmp.Or(b.Voucher.Objects, maxBucketObjects)
	const advice = "remove something, or ask the storage lead to raise it or to reassign the bag"
	switch {
	case more.Bytes > 0 && more.Bytes > bytes-b.Used.Bytes:
		return fault.Refused.Errorf("the voucher of bucket %d is for %d bytes, %d are used, and this takes %d: %s", b.ID, bytes, b.Used.Bytes, more.Bytes, advice)
	case more.Objects > 0 && more.Objects > objects-b.Used.Objects:
		return fault.Refused.Errorf("the voucher of bucket %d is for %d objects, it has %d, and this adds %d: %s", b.ID, objects, b.Used.Objects, more.Objects, advice)
	}
	return nil
}

func checkVoucher(v Usage) error {
	if min(v.Bytes, v.Objects) < 0 || v.Bytes > maxBucketBytes || v.Objects > maxBucketObjects {
		return fault.Invalid.Errorf("a voucher is for at most %d bytes and %d objects, or 0 for no limit", int64(maxBucketBytes), int64(maxBucketObjects))
	}
	return nil
}

func (s *state) bucket(id BucketID) Bucket { return need[Bucket](s, keyBuckets.bucket(id)) }

func (s *state) findBucket(id BucketID) (Bucket, error) {
	b, ok := get[Bucket](s, keyBuckets.bucket(id))
	if !ok {
		return b, fault.NotFound.Errorf("there is no bucket %d: see `surety bucket ls`", id)
	}
	return b, nil
}

func (s *state) bucketsOf(operator Account) (buckets []Bucket) {
	for b := range each[Bucket](s, keyBuckets) {
		if b.Operator == operator {
			buckets = append(buckets, b)
		}
	}
	return buckets
}

func (l *ledger) saveBucket(b Bucket) { put(l, keyBuckets.bucket(b.ID), b) }

func (l *ledger) newBucket(b Bucket) {
	b.ID = BucketID(l.next(keyLastBucket))
	l.saveBucket(b)
}

// vacate takes a bucket from its operator, whose metadata goes with it.
func (l *ledger) vacate(b Bucket) {
	b.Operator, b.Metadata = Account{}, ""
	l.saveBucket(b)
}

// leadsBucket returns a bucket for the storage lead to change.
func (l *ledger) leadsBucket(m Member, id BucketID, what string) (Bucket, error) {
	if err := l.leadOnly(m, StorageLead, what); err != nil {
		return Bucket{}, err
	}
	return l.findBucket(id)
}

func (l *ledger) mayOperate(a Account) error {
	m, err := l.findMember(a)
	if err == nil && m.Role != RoleProvider {
		err = fault.Refused.Errorf("only a provider can operate a bucket, and account %.12s is a %s", a, m.Role)
	}
	return err
}

// CreateBucket makes a bucket with no operator. The storage lead signs it.
type CreateBucket struct {
	Invite  Account `cbor:"1,keyasint,omitzero"`
	Closed  bool    `cbor:"2,keyasint,omitempty"`
	Voucher Usage   `cbor:"3,keyasint,omitzero"`
}

func (a CreateBucket) check() error { return checkVoucher(a.Voucher) }

func (a CreateBucket) apply(l *ledger, m Member) error {
	if err := l.leadOnly(m, StorageLead, "create a bucket"); err != nil {
		return err
	}
	if len(list[Bucket](l.state, keyBuckets)) >= maxBuckets {
		return fault.Refused.Errorf("the channel has %d buckets, which is the limit: delete an empty one", maxBuckets)
	}
	if a.Invite != (Account{}) {
		if err := l.mayOperate(a.Invite); err != nil {
			return err
		}
	}
	l.newBucket(Bucket{Invited: a.Invite, Closed: a.Closed, Voucher: a.Voucher})
	return nil
}

// InviteOperator asks a provider to operate a bucket that has no operator and
// no invitation. With no Account, it cancels the invitation. The storage lead signs it.
type InviteOperator struct {
	Bucket  BucketID `cbor:"1,keyasint"`
	Account Account  `cbor:"2,keyasint,omitzero"`
}

func (InviteOperator) check() error { return nil }

func (a InviteOperator) apply(l *ledger, m Member) error {
	b, err := l.leadsBucket(m, a.Bucket, "invite an operator")
	var none Account
	switch {
	case err != nil:
	case b.Operator != none:
		err = fault.Refused.Errorf("account %.12s operates bucket %d: vacate it first", b.Operator, b.ID)
	case a.Account == none && b.Invited == none:
		err = fault.Refused.Errorf("no one is invited to bucket %d", b.ID)
	case a.Account == none:
	case b.Invited != none && b.Invited != a.Account:
		err = fault.Refused.Errorf("account %.12s is invited to bucket %d: cancel that first", b.Invited, b.ID)
	default:
		err = l.mayOperate(a.Account)
	}
	if err == nil {
		b.Invited = a.Account
		l.saveBucket(b)
	}
	return err
}

// AcceptBucket makes its signer the operator of a bucket that it was invited to.
type AcceptBucket struct {
	Bucket BucketID `cbor:"1,keyasint"`
}

func (AcceptBucket) check() error { return nil }

func (a AcceptBucket) apply(l *ledger, m Member) error {
	b, err := l.findBucket(a.Bucket)
	switch {
	case err != nil:
		return err
	case b.Invited != m.Account:
		return fault.Refused.Errorf("this account is not invited to bucket %d: ask the storage lead", b.ID)
	case b.Bags > 0:
		return fault.Unavailable.Errorf("the bags of bucket %d are still being placed elsewhere", b.ID)
	}
	if err := l.mayOperate(m.Account); err != nil {
		return err
	}
	b.Operator, b.Invited = m.Account, Account{}
	l.saveBucket(b)
	l.placeBags(forBalance)
	return nil
}

// VacateBucket takes a bucket from its operator, and places its bags
// elsewhere. The storage lead signs it.
type VacateBucket struct {
	Bucket BucketID `cbor:"1,keyasint"`
}

func (VacateBucket) check() error { return nil }

func (a VacateBucket) apply(l *ledger, m Member) error {
	b, err := l.leadsBucket(m, a.Bucket, "vacate a bucket")
	if err != nil {
		return err
	}
	l.vacate(b)
	l.placeBags(forCopies)
	return nil
}

// UpdateBucket changes what it names. The operator sets Metadata, the storage
// lead the voucher, and either of them Closed. A voucher below what is used
// takes nothing away.
type UpdateBucket struct {
	Bucket     BucketID `cbor:"1,keyasint"`
	Closed     *bool    `cbor:"2,keyasint,omitempty"`
	Metadata   *string  `cbor:"3,keyasint,omitempty"`
	MaxBytes   *int64   `cbor:"4,keyasint,omitempty"`
	MaxObjects *int64   `cbor:"5,keyasint,omitempty"`
}

func assign[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}

func (a UpdateBucket) updated(b Bucket) Bucket {
	assign(&b.Closed, a.Closed)
	assign(&b.Metadata, a.Metadata)
	assign(&b.Voucher.Bytes, a.MaxBytes)
	assign(&b.Voucher.Objects, a.MaxObjects)
	return b
}

func (a UpdateBucket) check() error {
	b := a.updated(Bucket{})
	if err := checkMetadata(b.Metadata); err != nil {
		return err
	}
	return checkVoucher(b.Voucher)
}

func (a UpdateBucket) apply(l *ledger, m Member) error {
	old, err := l.findBucket(a.Bucket)
	switch operator := m.Account == old.Operator; {
	case err != nil:
	case a.Metadata != nil && !operator:
		err = fault.Refused.Errorf("only the operator of bucket %d can set its metadata", old.ID)
	case a.MaxBytes != nil || a.MaxObjects != nil:
		err = l.leadOnly(m, StorageLead, "change a voucher")
	case !operator:
		err = l.leadOnly(m, StorageLead, "change another's bucket")
	}
	b := a.updated(old)
	if err != nil || b == old {
		return err
	}
	l.saveBucket(b)
	if old.Closed && !b.Closed || b.Voucher != old.Voucher {
		l.placeBags(forCopies)
	}
	return nil
}

// DeleteBucket deletes a bucket that has no bags. The storage lead signs it.
type DeleteBucket struct {
	Bucket BucketID `cbor:"1,keyasint"`
}

func (DeleteBucket) check() error { return nil }

func (a DeleteBucket) apply(l *ledger, m Member) error {
	b, err := l.leadsBucket(m, a.Bucket, "delete a bucket")
	switch {
	case err != nil:
		return err
	case b.Bags > 0:
		return fault.Refused.Errorf("bucket %d has %d bags: vacate it, or reassign them, first", b.ID, b.Bags)
	}
	l.remove(keyBuckets.bucket(b.ID))
	return nil
}
