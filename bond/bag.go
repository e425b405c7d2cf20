package bond

import (
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// BagID names a bag. The static bags are 1 to 3.
type BagID uint64

// BagKind says whose a bag is, and which creation policy it follows.
type BagKind string

// The kinds of bag. There is one of each of the first three, named for its kind.
const (
	ChannelBag      BagKind = "channel"      // the owner's
	StorageBag      BagKind = "storage"      // the storage lead's
	DistributionBag BagKind = "distribution" // the distribution lead's
	MemberBag       BagKind = "member"       // made when its owner joins
	ProjectBag      BagKind = "project"      // one account's, which can hand it on
	GroupBag        BagKind = "group"        // the same, with more writers
	ServiceBag      BagKind = "service"      // the same, with Names, and named like no other service
)

// firstBagName is the name of each member's first bag.
const firstBagName = "default"

// BagKinds returns every kind, the static ones first.
func BagKinds() []BagKind {
	return []BagKind{ChannelBag, StorageBag, DistributionBag, MemberBag, ProjectBag, GroupBag, ServiceBag}
}

func staticKinds() []BagKind { return BagKinds()[:3] }

func (k BagKind) static() bool { return slices.Contains(staticKinds(), k) }

// made reports whether bags of this kind are made, and deleted, by their owners.
func (k BagKind) made() bool { return k == ProjectBag || k == GroupBag || k == ServiceBag }

// staticBag returns the one bag of a static kind.
func (k BagKind) staticBag() (BagID, bool) {
	i := slices.Index(staticKinds(), k)
	return BagID(i + 1), i >= 0
}

func (k BagKind) check() error {
	if !slices.Contains(BagKinds(), k) {
		return fault.Invalid.Errorf("%.80q is no kind of bag: use channel, storage, distribution, member, project, group or service", k)
	}
	return nil
}

// Replicas is a number of holders, or one of two words.
type Replicas int

// The words.
const (
	DefaultReplicas Replicas = 0  // as the channel's setting says
	AllReplicas     Replicas = -1 // every provider
)

// ParseReplicas reads a number, "all" or "default".
func ParseReplicas(typed string) (Replicas, error) {
	word := strings.ToLower(strings.TrimSpace(typed))
	for _, r := range []Replicas{DefaultReplicas, AllReplicas} {
		if word == r.String() {
			return r, nil
		}
	}
	if n, err := strconv.Atoi(word); err == nil && 1 <= n && n <= maxActive {
		return Replicas(n), nil
	}
	return 0, fault.Invalid.Errorf("%.80q is no number of replicas: use 1 to %d, all or default", typed, maxActive)
}

func (r Replicas) String() string {
	switch r {
	case DefaultReplicas:
		return "default"
	case AllReplicas:
		return "all"
	}
	return strconv.Itoa(int(r))
}

func (r Replicas) check() error {
	_, err := ParseReplicas(r.String())
	return err
}

// Usage is an amount of objects. An object counts with the larger of its two sizes.
type Usage struct {
	Bytes   int64 `cbor:"1,keyasint,omitempty"`
	Objects int64 `cbor:"2,keyasint,omitempty"`
}

func (u Usage) plus(v Usage) Usage { return Usage{u.Bytes + v.Bytes, u.Objects + v.Objects} }
func (u Usage) negated() Usage     { return Usage{-u.Bytes, -u.Objects} }

// Bag is a set of objects placed as one.
type Bag struct {
	ID       BagID      `cbor:"1,keyasint"`
	Kind     BagKind    `cbor:"2,keyasint"`
	Name     string     `cbor:"3,keyasint"`
	Owner    Account    `cbor:"4,keyasint,omitzero"` // of a static bag, whoever has the role now
	Replicas Replicas   `cbor:"5,keyasint,omitempty"`
	Buckets  []BucketID `cbor:"6,keyasint,omitempty"`  // each of another operator
	Used     Usage      `cbor:"7,keyasint,omitzero"`   // with what is on its way in
	Writers  []Account  `cbor:"8,keyasint,omitempty"`  // beside the owner
	Heir     Account    `cbor:"9,keyasint,omitzero"`   // to whom it is offered
	Assigned bool       `cbor:"10,keyasint,omitempty"` // the lead chose its buckets, so it never moves for balance
	Chore    uint64     `cbor:"11,keyasint,omitempty"` // not zero while a large move or deletion is under way
	Deleting bool       `cbor:"12,keyasint,omitempty"`

	Distribution []FamilyBucketID `cbor:"13,keyasint,omitempty"` // ascending

	Deposit Credit  `cbor:"14,keyasint,omitempty"` // it goes back to Payer when the bag is deleted
	Payer   Account `cbor:"15,keyasint,omitzero"`

	// Holders are the nodes of its buckets' operators that are active.
	Holders []peer.ID `cbor:"-"`
	// Copies is how many holders it should have, whether or not there are so many.
	Copies int `cbor:"-"`
}

// Writable reports whether a may put objects in the bag, and take them out.
func (b Bag) Writable(a Account) bool { return a == b.Owner || slices.Contains(b.Writers, a) }

func (b Bag) label() string {
	return strconv.Quote(b.Name) + " (" + strconv.FormatUint(uint64(b.ID), 10) + ")"
}

// nameKey folds ASCII alone, as other letters' cases change with Unicode's version.
func nameKey(name string) key {
	return keyBagNames.text(strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, name))
}

func (b Bag) nameKey() key {
	if b.Kind.static() {
		return nameKey(b.Name).id(Account{})
	}
	return nameKey(b.Name).id(b.Owner)
}

func unfitName(name string) bool {
	unfit := func(r rune) bool { return r <= ' ' || 0x7f <= r && r <= 0xa0 || r == '/' || r == ':' }
	return utf8.RuneCountInString(name) > maxName || !utf8.ValidString(name) || strings.ContainsFunc(name, unfit) || strings.Trim(name, "0123456789") == ""
}

func checkBagName(name string) error {
	if unfitName(name) {
		return fault.Invalid.Errorf("%.80q cannot name a bag: use 1 to %d characters, not all digits, without spaces, slashes or colons", name, maxName)
	}
	for _, k := range staticKinds() {
		if nameKey(name) == nameKey(string(k)) {
			return fault.Invalid.Errorf("%q is the name of one of the channel's own bags: choose another", name)
		}
	}
	return nil
}

// resolve fills in what a bag's record leaves to other records.
func (s *state) resolve(b Bag) Bag {
	c := s.channel()
	switch b.Kind {
	case ChannelBag:
		b.Owner = c.Owner
	case StorageBag:
		b.Owner = c.Lead(StorageLead)
	case DistributionBag:
		b.Owner = c.Lead(DistributionLead)
	}
	b.Holders = nil
	for _, id := range b.Buckets {
		if seat, ok := get[seat](s, keyActive.id(s.bucket(id).Operator)); ok && !slices.Contains(b.Holders, seat.Node) {
			b.Holders = append(b.Holders, seat.Node)
		}
	}
	switch b.Copies = int(b.Replicas); b.Replicas {
	case DefaultReplicas:
		b.Copies = c.Settings.Replicas
	case AllReplicas:
		b.Copies = max(len(b.Holders), 1)
	}
	return b
}

func (s *state) bag(id BagID) Bag { return s.resolve(need[Bag](s, keyBags.bag(id))) }

// bagRecord is findBag without what resolve fills in.
func (s *state) bagRecord(id BagID) (Bag, error) {
	b, ok := get[Bag](s, keyBags.bag(id))
	if !ok {
		return b, fault.NotFound.Errorf("there is no bag %d: see `surety bag ls`", id)
	}
	return b, nil
}

func (s *state) findBag(id BagID) (Bag, error) {
	b, err := s.bagRecord(id)
	if err != nil {
		return b, err
	}
	return s.resolve(b), nil
}

// liveBag is findBag for a bag that is to be changed.
func (s *state) liveBag(id BagID) (Bag, error) {
	b, err := s.findBag(id)
	if err == nil && b.Deleting {
		err = fault.NotFound.Errorf("bag %s is being deleted", b.label())
	}
	return b, err
}

// writableBag returns the bag that m writes to, which for 0 is m's first.
func (s *state) writableBag(m Member, id BagID) (Bag, error) {
	if id == 0 {
		id = m.Bag
	}
	b, err := s.liveBag(id)
	if err == nil && !b.Writable(m.Account) {
		err = fault.Refused.Errorf("bag %s belongs to account %.12s, and this account is not among its writers", b.label(), b.Owner)
	}
	return b, err
}

func (l *ledger) saveBag(b Bag) {
	if b.Kind.static() {
		b.Owner = Account{}
	}
	put(l, keyBags.bag(b.ID), b)
}

// use adds to what a bag, and so each of its buckets, holds.
func (l *ledger) use(id BagID, more Usage) {
	if more == (Usage{}) {
		return
	}
	if more.Objects < 0 {
		l.noteRoom()
	}
	b := need[Bag](l.state, keyBags.bag(id))
	b.Used = b.Used.plus(more)
	l.saveBag(b)
	for _, id := range b.Buckets {
		bucket := l.bucket(id)
		bucket.Used = bucket.Used.plus(more)
		l.saveBucket(bucket)
	}
}

// newBag makes, places and distributes a bag. With DefaultReplicas it takes its kind's policy.
func (l *ledger) newBag(kind BagKind, name string, owner Account, replicas Replicas) BagID {
	if replicas == DefaultReplicas {
		replicas = l.channel.Policies[kind]
	}
	b := Bag{ID: BagID(l.next(keyLastBag)), Kind: kind, Name: name, Owner: owner, Replicas: replicas}
	l.followShares(&b)
	l.saveBag(b)
	put(l, b.nameKey(), b.ID)
	if kind == ServiceBag {
		put(l, keyServices.text(name), b.ID)
	}
	l.placeBag(b.ID)
	return b.ID
}
