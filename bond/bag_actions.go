package bond

import (
	"maps"
	"slices"

	"github.com/surety-store/surety/internal/fault"
)

// CreateBag makes a project, group or service bag for its signer, under a name
// that the signer's other bags do not have. A service's name goes to whoever asks first.
// It costs the prices of a transaction and of a bag's deposit.
type CreateBag struct {
	Name     string   `cbor:"1,keyasint"`
	Kind     BagKind  `cbor:"2,keyasint"`
	Replicas Replicas `cbor:"3,keyasint,omitempty"` // by default, as the kind's policy says
}

func (a CreateBag) check() error {
	if !a.Kind.made() {
		return fault.Invalid.Errorf("a bag of the kind %.80q cannot be made: use project, group or service", a.Kind)
	}
	checkName := checkBagName
	if a.Kind == ServiceBag {
		checkName = CheckService
	}
	if err := checkName(a.Name); err != nil {
		return err
	}
	return a.Replicas.check()
}

func (a CreateBag) apply(l *ledger, m Member) error {
	if err := m.permits(ProvideFiles); err != nil {
		return err
	}
	if err := l.nameFree(a.Name, m.Account); err != nil {
		return err
	}
	if a.Kind == ServiceBag {
		if b, err := l.service(a.Name); err == nil {
			return fault.Refused.Errorf("service %s belongs to account %.12s: choose another name", a.Name, b.Owner)
		}
	}
	deposit, err := l.chargeBag(m, a.Name)
	if err != nil {
		return err
	}
	b := need[Bag](l.state, keyBags.bag(l.newBag(a.Kind, a.Name, m.Account, a.Replicas)))
	b.Deposit, b.Payer = deposit, m.Account
	l.saveBag(b)
	return nil
}

func (l *ledger) nameFree(name string, owner Account) error {
	if id, taken := get[BagID](l.state, nameKey(name).id(owner)); taken {
		return fault.Refused.Errorf("this account has a bag named %q already, number %d: choose another name", name, id)
	}
	return nil
}

// UpdateBag changes what it names. The bag's owner signs it; the storage lead
// may too, for Replicas alone.
type UpdateBag struct {
	Bag      BagID     `cbor:"1,keyasint"`
	Replicas *Replicas `cbor:"2,keyasint,omitempty"`
	Allow    []Account `cbor:"3,keyasint,omitempty"` // more writers of a group, service or static bag
	Deny     []Account `cbor:"4,keyasint,omitempty"`
	// Heir may then take the bag with TakeBag. Naming the owner withdraws the offer.
	Heir Account `cbor:"5,keyasint,omitzero"`
}

func (a UpdateBag) check() error {
	if len(a.Allow) > maxWriters || len(a.Deny) > maxWriters {
		return tooManyWriters()
	}
	if a.Replicas == nil {
		return nil
	}
	return a.Replicas.check()
}

func tooManyWriters() error {
	return fault.Invalid.Errorf("a bag has at most %d writers beside its owner", maxWriters)
}

func (a UpdateBag) apply(l *ledger, m Member) error {
	b, err := l.liveBag(a.Bag)
	if err != nil {
		return err
	}
	onlyReplicas := len(a.Allow)+len(a.Deny) == 0 && a.Heir == Account{}
	if m.Account != b.Owner && (!onlyReplicas || !l.leads(m, StorageLead)) {
		return fault.Refused.Errorf("only its owner, account %.12s, can change bag %s", b.Owner, b.label())
	}
	if err := a.changeWriters(l, &b); err != nil {
		return err
	}
	if err := a.offer(l, &b); err != nil {
		return err
	}
	if a.Replicas != nil {
		b.Replicas = *a.Replicas
	}
	l.saveBag(b)
	l.placeBag(b.ID)
	return nil
}

func (a UpdateBag) changeWriters(l *ledger, b *Bag) error {
	for _, writer := range a.Allow {
		if b.Kind == MemberBag || b.Kind == ProjectBag {
			return fault.Refused.Errorf("a %s bag has one writer: make a group bag with `surety bag create NAME --kind group`", b.Kind)
		}
		if _, err := l.findMember(writer); err != nil {
			return err
		}
		if !b.Writable(writer) {
			b.Writers = append(b.Writers, writer)
		}
	}
	b.Writers = slices.DeleteFunc(b.Writers, func(w Account) bool { return slices.Contains(a.Deny, w) })
	if len(b.Writers) > maxWriters {
		return tooManyWriters()
	}
	return nil
}

func (a UpdateBag) offer(l *ledger, b *Bag) error {
	switch {
	case a.Heir == Account{}:
		return nil
	case !b.Kind.made():
		return fault.Refused.Errorf("a %s bag cannot change hands: move its objects to a project bag, and offer that", b.Kind)
	case a.Heir == b.Owner:
		b.Heir = Account{}
		return nil
	}
	b.Heir = a.Heir
	_, err := l.findMember(a.Heir)
	return err
}

// TakeBag makes its signer the owner of a bag that was offered to it. Each
// deposit still goes back to whoever paid it.
type TakeBag struct {
	Bag BagID `cbor:"1,keyasint"`
}

func (TakeBag) check() error { return nil }

func (a TakeBag) apply(l *ledger, m Member) error {
	b, err := l.liveBag(a.Bag)
	switch {
	case err != nil:
		return err
	case b.Heir != m.Account:
		return fault.Refused.Errorf("bag %s has not been offered to this account", b.label())
	}
	if err := l.nameFree(b.Name, m.Account); err != nil {
		return err
	}
	l.remove(b.nameKey())
	b.Owner, b.Heir = m.Account, Account{}
	b.Writers = slices.DeleteFunc(b.Writers, func(w Account) bool { return w == m.Account })
	put(l, b.nameKey(), b.ID)
	l.saveBag(b)
	return nil
}

// DeleteBag deletes a bag that CreateBag made, and with Force all that is in
// it. A service's names go with it. Only its owner signs it. A large bag is Deleting for some blocks.
type DeleteBag struct {
	Bag   BagID `cbor:"1,keyasint"`
	Force bool  `cbor:"2,keyasint,omitempty"`
}

func (DeleteBag) check() error { return nil }

func (a DeleteBag) apply(l *ledger, m Member) error {
	b, err := l.liveBag(a.Bag)
	switch {
	case err != nil:
		return err
	case m.Account != b.Owner:
		return fault.Refused.Errorf("only its owner, account %.12s, can delete bag %s", b.Owner, b.label())
	case !b.Kind.made():
		return fault.Refused.Errorf("a %s bag stays for good: remove its objects instead", b.Kind)
	case b.Chore != 0:
		return b.busy()
	case b.Used.Objects > 0 && !a.Force:
		return fault.Refused.Errorf("bag %s has %d objects: move them out, or delete them with it by giving --force", b.label(), b.Used.Objects)
	}
	l.remove(b.nameKey())
	if b.Kind == ServiceBag {
		l.remove(keyServices.text(b.Name))
		l.purge(keyNames.bag(b.ID))
		l.emit(Event{Kind: NameChanged, Bag: b.ID})
	}
	b.Deleting = true
	l.saveBag(b)
	return l.start(chore{From: b.ID}, SelectAll())
}

// dropBag erases a bag that is empty.
func (l *ledger) dropBag(b Bag) {
	p := l.placement()
	p.assign(b, nil)
	for len(b.Distribution) > 0 && l.err == nil {
		l.undistribute(&b, l.familyBucket(b.Distribution[0]))
	}
	l.remove(keyBags.bag(b.ID))
	l.refundBag(b)
}

// SetPolicy says how many holders new bags of a kind get. For a static kind,
// it changes the one bag. The storage lead signs it.
type SetPolicy struct {
	Kind     BagKind  `cbor:"1,keyasint"`
	Replicas Replicas `cbor:"2,keyasint,omitempty"`
}

func (a SetPolicy) check() error {
	if err := a.Kind.check(); err != nil {
		return err
	}
	return a.Replicas.check()
}

func (a SetPolicy) apply(l *ledger, m Member) error {
	if err := l.leadOnly(m, StorageLead, "set a creation policy"); err != nil {
		return err
	}
	policies := map[BagKind]Replicas{}
	maps.Copy(policies, l.channel.Policies)
	if policies[a.Kind] = a.Replicas; a.Replicas == DefaultReplicas {
		delete(policies, a.Kind)
	}
	l.channel.Policies = policies
	l.saveChannel()
	if id, ok := a.Kind.staticBag(); ok {
		b := l.bag(id)
		b.Replicas = a.Replicas
		l.saveBag(b)
		l.placeBag(b.ID)
	}
	return nil
}
