package bond

import (
	"slices"

	"github.com/surety-store/surety/internal/fault"
)

const (
	// stepsPerBlock bounds the objects that a transaction moves or deletes itself,
	// and the bags that a block moves, so that other transactions hardly wait.
	stepsPerBlock = 64
	// purgedPerStep is how many void records cost as much as one object.
	purgedPerStep = 8
	// maxCounted bounds the objects whose sizes a Move adds up.
	maxCounted = 50_000
)

// chore is work that one transaction decided and many blocks carry out: a move
// or deletion of the objects of a selection, or the purge of void records.
type chore struct {
	ID       uint64 `cbor:"1,keyasint"`
	From     BagID  `cbor:"2,keyasint,omitempty"`
	To       BagID  `cbor:"3,keyasint,omitempty"` // zero to delete
	Next     Serial `cbor:"4,keyasint,omitempty"`
	Last     Serial `cbor:"5,keyasint,omitempty"` // later commitments are not meant
	Reserved Usage  `cbor:"6,keyasint,omitzero"`  // in To, for what has yet to move
	Purge    []byte `cbor:"7,keyasint,omitempty"` // a prefix of keys
}

// busy makes Submit wait: it repeats a transaction that is Unavailable.
func (b Bag) busy() error {
	return fault.Unavailable.Errorf("bag %s is in the middle of a large move or deletion: try again when that is done", b.label())
}

// start does the first steps of a chore, and queues any that are left. A bag
// takes part in one queued chore at a time.
func (l *ledger) start(c chore, s Selection) error {
	c.Last, _ = get[Serial](l.state, keyLastSerial)
	if l.advance(&c, s, stepsPerBlock) {
		return nil
	}
	c.ID = l.next(keyLastChore)
	for _, b := range l.bagsOf(c) {
		if b.Chore != 0 {
			return b.busy()
		}
		b.Chore = c.ID
		l.saveBag(b)
	}
	put(l, keyChores.number(c.ID), c)
	if s != nil {
		put(l, keySelections.number(c.ID), s)
	}
	return nil
}

func (l *ledger) bagsOf(c chore) (bags []Bag) {
	for _, id := range []BagID{c.From, c.To} {
		if b, ok := get[Bag](l.state, keyBags.bag(id)); ok {
			bags = append(bags, b)
		}
	}
	return bags
}

// purge erases every record under a prefix, which nothing writes to any more.
func (l *ledger) purge(prefix key) {
	_ = l.start(chore{Purge: []byte(prefix)}, nil) // it has no bag to be busy
}

// doChores takes the oldest chore one block's share further.
func (l *ledger) doChores() {
	if l.block.Steps <= 0 {
		return
	}
	for _, c := range take(each[chore](l.state, keyChores), 1) {
		s, _ := get[Selection](l.state, keySelections.number(c.ID))
		if !l.advance(&c, s, l.block.Steps) {
			put(l, keyChores.number(c.ID), c)
			return
		}
		l.remove(keyChores.number(c.ID))
		l.remove(keySelections.number(c.ID))
		for _, b := range l.bagsOf(c) {
			b.Chore = 0
			l.saveBag(b)
		}
	}
}

// advance does so many steps of a chore, and reports whether it is finished.
func (l *ledger) advance(c *chore, s Selection, steps int) (finished bool) {
	if c.Purge != nil {
		keys := l.keys(key(c.Purge), steps*purgedPerStep)
		for _, k := range keys {
			l.remove(k)
		}
		return len(keys) < steps*purgedPerStep
	}
	selection, _ := s.runs()
	due, bags := take(l.selected(c.From, selection, c.Next, c.Last), steps+1), bagCache{}
	for i, entry := range due {
		if c.Next = entry.Serial; i == steps {
			return false
		}
		l.step(c, l.commitment(entry.Serial), bags)
	}
	if c.To != 0 {
		l.use(c.To, c.Reserved.negated()) // for objects that went meanwhile
	} else if b := l.bag(c.From); b.Deleting {
		l.dropBag(b)
	}
	return true
}

// step moves or deletes one object.
func (l *ledger) step(work *chore, c Commitment, bags bagCache) {
	if work.To == 0 {
		l.drop(c, bags.get(l.state, c.Bag).Holders)
		return
	}
	to := bags.get(l.state, work.To)
	twin, ok := l.inBag(to.ID, c.Object.CID)
	if ok && !twin.Pending() {
		l.inherit(&twin, c)
		l.saveCommitment(twin)
		l.drop(c, bags.get(l.state, c.Bag).Holders)
		return
	} else if ok {
		l.drop(twin, nil)
	}
	l.unlist(c)
	l.use(c.Bag, c.usage().negated())
	work.Reserved = work.Reserved.plus(c.usage().negated())
	c.Bag = to.ID
	l.list(c)
	l.saveCommitment(c)
	l.emit(c.event(Moved, ""))
}

// inherit puts the nodes that are on record for c on twin's record too. That
// includes the damaged copies, as several of those can make a whole one.
func (l *ledger) inherit(twin *Commitment, c Commitment) {
	for _, node := range c.Accepted {
		l.record(twin, node)
	}
	for _, node := range slices.Concat(c.Damaged, c.Withheld) {
		if !slices.Contains(twin.keepers(), node) {
			twin.Damaged = append(twin.Damaged, node)
			put(l, l.keptBy(node).serial(twin.Serial), twin.Serial)
		}
	}
}

// overtake does now what the bag's queued chore would do to these items later.
// So a chore never undoes a later Commit.
func (l *ledger) overtake(bag Bag, items []Item) {
	if bag.Chore == 0 {
		return
	}
	k, bags := keyChores.number(bag.Chore), bagCache{}
	work := need[chore](l.state, k)
	selection, _ := need[Selection](l.state, keySelections.number(work.ID)).runs()
	for _, it := range items {
		if c, ok := l.inBag(work.From, it.Object.CID); ok && c.Serial <= work.Last && selection.has(c.Serial) {
			l.step(&work, c, bags)
			put(l, k, work)
		}
	}
}

// choreFor returns the queued chore that is to move or delete c, if there is one.
func (s *state) choreFor(c Commitment) (chore, bool) {
	work, _ := get[chore](s, keyChores.number(need[Bag](s, keyBags.bag(c.Bag)).Chore))
	if work.From != c.Bag || c.Serial > work.Last {
		return work, false
	}
	selection, _ := need[Selection](s, keySelections.number(work.ID)).runs()
	return work, selection.has(c.Serial)
}

// Delete takes the selected objects out of a bag, and refunds what they hold.
// A writer of the bag signs it. Past the first few, they go over the next
// blocks, while the bag has a Chore. It waits for a large move into or out of
// the bag, unless all that it selects was committed after that move.
type Delete struct {
	Bag     BagID     `cbor:"1,keyasint,omitempty"` // by default the signer's first
	Objects Selection `cbor:"2,keyasint"`
}

func (a Delete) check() error { return a.Objects.check() }

func (a Delete) apply(l *ledger, m Member) error {
	bag, err := l.writableBag(m, a.Bag)
	if err != nil {
		return err
	}
	selection, _ := a.Objects.runs()
	if work, _ := get[chore](l.state, keyChores.number(bag.Chore)); work.To != 0 && selection[0].first <= work.Last {
		return bag.busy()
	}
	if len(take(l.selected(bag.ID, selection, 0, maxSerial), 1)) == 0 {
		return fault.NotFound.Errorf("bag %s has none of these objects", bag.label())
	}
	return l.start(chore{From: bag.ID}, a.Objects)
}

// Move puts the selected objects in another bag, in the manner of Delete. The
// signer is a writer of both, and the vouchers of the new buckets must admit
// them all. Their old holders keep them until the new ones have them. An
// object that both bags have becomes one.
type Move struct {
	From    BagID     `cbor:"1,keyasint"`
	To      BagID     `cbor:"2,keyasint"`
	Objects Selection `cbor:"3,keyasint"`
}

func (a Move) check() error { return a.Objects.check() }

func (a Move) apply(l *ledger, m Member) error {
	from, err := l.writableBag(m, a.From)
	if err != nil {
		return err
	}
	to, err := l.openBag(m, a.To)
	switch {
	case err != nil:
		return err
	case from.ID == to.ID:
		return fault.Invalid.Errorf("the objects are in bag %s already", to.label())
	case from.Chore != 0:
		return from.busy()
	case to.Chore != 0:
		return to.busy()
	}
	total := l.measure(from, a.Objects)
	if total.Objects == 0 {
		return fault.NotFound.Errorf("bag %s has none of these objects", from.label())
	}
	added := slices.DeleteFunc(slices.Clone(to.Buckets), func(id BucketID) bool { return slices.Contains(from.Buckets, id) })
	if err := l.admits(added, total); err != nil {
		return err
	}
	l.use(to.ID, total)
	return l.start(chore{From: from.ID, To: to.ID, Reserved: total}, a.Objects)
}

// measure returns what the selected objects of a bag take. For more than
// maxCounted of them it returns what the whole bag takes, which is no less.
func (s *state) measure(bag Bag, objects Selection) (total Usage) {
	if slices.Equal(objects, SelectAll()) {
		return bag.Used
	}
	selection, _ := objects.runs()
	for c := range s.selected(bag.ID, selection, 0, maxSerial) {
		if total = total.plus(Usage{c.Bytes, 1}); total.Objects > maxCounted {
			return bag.Used
		}
	}
	return total
}
