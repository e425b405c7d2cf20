package bond

import (
	"slices"
	"strconv"
	"strings"

	"github.com/surety-store/surety/internal/fault"
)

// FamilyID names a family. The first is 1.
type FamilyID uint64

// Family groups the buckets of distributors that can stand in for each other,
// such as those of one region.
type Family struct {
	ID       FamilyID         `cbor:"1,keyasint"`
	Name     string           `cbor:"2,keyasint"`
	Metadata string           `cbor:"3,keyasint,omitempty"`
	Buckets  []FamilyBucketID `cbor:"4,keyasint,omitempty"` // ascending
}

// FamilyBucketID names a family's bucket, among those of all families. The first is 1.
type FamilyBucketID uint64

// FamilyBucket is a set of bags that distributors serve, with no duty to keep them.
type FamilyBucket struct {
	ID        FamilyBucketID `cbor:"1,keyasint"`
	Family    FamilyID       `cbor:"2,keyasint"`
	Closed    bool           `cbor:"3,keyasint,omitempty"` // it takes no new bags
	Paused    bool           `cbor:"4,keyasint,omitempty"` // it is not distributing
	Operators []Account      `cbor:"5,keyasint,omitempty"` // the invited too
	Bags      int64          `cbor:"6,keyasint,omitempty"`
}

func (s *state) family(id FamilyID) Family { return need[Family](s, keyFamilies.family(id)) }

func (s *state) findFamily(id FamilyID) (Family, error) {
	f, ok := get[Family](s, keyFamilies.family(id))
	if !ok {
		return f, fault.NotFound.Errorf("there is no family %d: see `surety distribution family ls`", id)
	}
	return f, nil
}

// familyNamed ignores the case of ASCII letters.
func (s *state) familyNamed(name string) (Family, bool) {
	for f := range each[Family](s, keyFamilies) {
		if nameKey(f.Name) == nameKey(name) {
			return f, true
		}
	}
	return Family{}, false
}

func (s *state) familyBucket(id FamilyBucketID) FamilyBucket {
	return need[FamilyBucket](s, keyFamilyBuckets.familyBucket(id))
}

func (s *state) findFamilyBucket(id FamilyBucketID) (FamilyBucket, error) {
	b, ok := get[FamilyBucket](s, keyFamilyBuckets.familyBucket(id))
	if !ok {
		return b, fault.NotFound.Errorf("there is no distribution bucket %d: see `surety distribution bucket ls`", id)
	}
	return b, nil
}

func (l *ledger) saveFamily(f Family) { put(l, keyFamilies.family(f.ID), f) }

func (l *ledger) saveFamilyBucket(b FamilyBucket) { put(l, keyFamilyBuckets.familyBucket(b.ID), b) }

// Families returns every family, in ascending order.
func (v View) Families() ([]Family, error) { return readList[Family](v, keyFamilies) }

// Family returns a family.
func (v View) Family(id FamilyID) (Family, error) {
	return find(v, func(s *state) (Family, error) { return s.findFamily(id) })
}

// FamilyNamed returns the family with this number or name.
func (v View) FamilyNamed(name string) (Family, error) {
	return find(v, func(s *state) (Family, error) {
		if id, err := strconv.ParseUint(name, 10, 64); err == nil {
			return s.findFamily(FamilyID(id))
		}
		f, ok := s.familyNamed(name)
		if !ok {
			return f, fault.NotFound.Errorf("there is no family named %.80q: see `surety distribution family ls`", name)
		}
		return f, nil
	})
}

// FamilyBucket returns a family's bucket.
func (v View) FamilyBucket(id FamilyBucketID) (FamilyBucket, error) {
	return find(v, func(s *state) (FamilyBucket, error) { return s.findFamilyBucket(id) })
}

func (l *ledger) leadsFamily(m Member, id FamilyID, what string) (Family, error) {
	if err := l.leadOnly(m, DistributionLead, what); err != nil {
		return Family{}, err
	}
	return l.findFamily(id)
}

func (l *ledger) leadsFamilyBucket(m Member, id FamilyBucketID, what string) (FamilyBucket, error) {
	if err := l.leadOnly(m, DistributionLead, what); err != nil {
		return FamilyBucket{}, err
	}
	return l.findFamilyBucket(id)
}

// CreateFamily makes a family with no buckets. The distribution lead signs it,
// as it does each action on families and their buckets.
type CreateFamily struct {
	Name     string `cbor:"1,keyasint"`
	Metadata string `cbor:"2,keyasint,omitempty"`
}

func checkFamilyName(name string) error {
	if unfitName(name) || strings.ContainsAny(name, "=,") {
		return fault.Invalid.Errorf("%.80q cannot name a family: use 1 to %d characters, not all digits, without spaces or any of / : = ,", name, maxName)
	}
	return nil
}

func (a CreateFamily) check() error {
	if err := checkFamilyName(a.Name); err != nil {
		return err
	}
	return checkMetadata(a.Metadata)
}

func (a CreateFamily) apply(l *ledger, m Member) error {
	if err := l.leadOnly(m, DistributionLead, "create a family"); err != nil {
		return err
	}
	if len(l.keys(keyFamilies, maxFamilies)) == maxFamilies {
		return fault.Refused.Errorf("the channel has %d families, which is the limit: delete an empty one", maxFamilies)
	}
	return l.saveRenamed(Family{ID: FamilyID(l.next(keyLastFamily)), Name: a.Name, Metadata: a.Metadata})
}

func (l *ledger) saveRenamed(f Family) error {
	if other, ok := l.familyNamed(f.Name); ok && other.ID != f.ID {
		return fault.Refused.Errorf("there is a family named %q already: choose another name", other.Name)
	}
	l.saveFamily(f)
	return nil
}

// UpdateFamily changes what it names.
type UpdateFamily struct {
	Family   FamilyID `cbor:"1,keyasint"`
	Name     *string  `cbor:"2,keyasint,omitempty"`
	Metadata *string  `cbor:"3,keyasint,omitempty"`
}

func (a UpdateFamily) check() error {
	if a.Name != nil {
		if err := checkFamilyName(*a.Name); err != nil {
			return err
		}
	}
	if a.Metadata == nil {
		return nil
	}
	return checkMetadata(*a.Metadata)
}

func (a UpdateFamily) apply(l *ledger, m Member) error {
	f, err := l.leadsFamily(m, a.Family, "change a family")
	if err != nil {
		return err
	}
	assign(&f.Name, a.Name)
	assign(&f.Metadata, a.Metadata)
	return l.saveRenamed(f)
}

// DeleteFamily deletes a family that has no buckets, and takes it out of every policy.
type DeleteFamily struct {
	Family FamilyID `cbor:"1,keyasint"`
}

func (DeleteFamily) check() error { return nil }

func (a DeleteFamily) apply(l *ledger, m Member) error {
	f, err := l.leadsFamily(m, a.Family, "delete a family")
	switch {
	case err != nil:
		return err
	case len(f.Buckets) > 0:
		return fault.Refused.Errorf("family %q has %d buckets: delete them first", f.Name, len(f.Buckets))
	}
	l.remove(keyFamilies.family(f.ID))
	for _, kind := range BagKinds() {
		l.saveShares(kind, slices.DeleteFunc(l.shares(kind), func(s Share) bool { return s.Family == f.ID }))
	}
	return nil
}

// CreateFamilyBucket makes a bucket with no operators and no bags.
type CreateFamilyBucket struct {
	Family FamilyID `cbor:"1,keyasint"`
	Closed bool     `cbor:"2,keyasint,omitempty"`
	Paused bool     `cbor:"3,keyasint,omitempty"`
}

func (CreateFamilyBucket) check() error { return nil }

func (a CreateFamilyBucket) apply(l *ledger, m Member) error {
	f, err := l.leadsFamily(m, a.Family, "create a distribution bucket")
	switch {
	case err != nil:
		return err
	case len(f.Buckets) == maxFamilyBuckets:
		return fault.Refused.Errorf("family %q has %d buckets, which is the limit: delete an empty one", f.Name, maxFamilyBuckets)
	}
	b := FamilyBucket{ID: FamilyBucketID(l.next(keyLastFamilyBucket)), Family: f.ID, Closed: a.Closed, Paused: a.Paused}
	l.saveFamilyBucket(b)
	f.Buckets = append(f.Buckets, b.ID)
	l.saveFamily(f)
	return nil
}

// UpdateFamilyBucket changes what it names.
type UpdateFamilyBucket struct {
	Bucket FamilyBucketID `cbor:"1,keyasint"`
	Closed *bool          `cbor:"2,keyasint,omitempty"`
	Paused *bool          `cbor:"3,keyasint,omitempty"`
}

func (UpdateFamilyBucket) check() error { return nil }

func (a UpdateFamilyBucket) apply(l *ledger, m Member) error {
	b, err := l.leadsFamilyBucket(m, a.Bucket, "change a distribution bucket")
	if err != nil {
		return err
	}
	assign(&b.Closed, a.Closed)
	assign(&b.Paused, a.Paused)
	l.saveFamilyBucket(b)
	return nil
}

// DeleteFamilyBucket deletes a bucket that has no bags, operators or invitations.
type DeleteFamilyBucket struct {
	Bucket FamilyBucketID `cbor:"1,keyasint"`
}

func (DeleteFamilyBucket) check() error { return nil }

func (a DeleteFamilyBucket) apply(l *ledger, m Member) error {
	b, err := l.leadsFamilyBucket(m, a.Bucket, "delete a distribution bucket")
	switch {
	case err != nil:
		return err
	case b.Bags > 0:
		return fault.Refused.Errorf("distribution bucket %d has %d bags: take them away first, with `surety distribution unassign %d --all`", b.ID, b.Bags, b.ID)
	case len(b.Operators) > 0:
		return fault.Refused.Errorf("distribution bucket %d has %d operators or invitations: remove or cancel them first", b.ID, len(b.Operators))
	}
	l.remove(keyFamilyBuckets.familyBucket(b.ID))
	f := l.family(b.Family)
	f.Buckets = without(f.Buckets, b.ID)
	l.saveFamily(f)
	return nil
}
