package bond

import (
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

// Commit puts an object into the signer's first bag, pending, and holds a
// deposit for it. If the bag has the same Object already, only a pending
// commitment's Uploader follows the signer to a new node. If it has the CID
// with other names or sizes, Commit replaces that while it is pending.
type Commit struct {
	Object cas.Object `cbor:"1,keyasint"`
	Label  string     `cbor:"2,keyasint"`
}

func (a Commit) check() error {
	switch o := a.Object; {
	case min(o.Size, o.DAGSize) < 0 || max(o.Size, o.DAGSize) > maxObjectSize:
		return fault.Invalid.Errorf("an object's sizes must be from 0 to %d bytes, not %d and %d", int64(maxObjectSize), o.Size, o.DAGSize)
	case o.Dir && (!o.SHA1.IsZero() || !o.Manifest.IsZero()):
		return fault.Invalid.Errorf("a tree has no SHA-1 and no manifest")
	case !o.Dir && o.SHA1.IsZero():
		return fault.Invalid.Errorf("a file needs its SHA-1")
	case len(a.Label) > maxLabel:
		return fault.Invalid.Errorf("a label of %d bytes is over the limit of %d", len(a.Label), maxLabel)
	}
	return checkCID(a.Object.CID)
}

func (a Commit) apply(l *ledger, m Member) error {
	if err := m.permits(ProvideFiles); err != nil {
		return err
	}
	o := a.Object
	if old, ok := l.commitment(m.Bag, o.CID); ok {
		pending := len(old.Accepted) == 0
		switch {
		case old.Object == o:
			if pending && old.Uploader != m.Node {
				old.Uploader = m.Node
				l.saveCommitment(old)
				l.emit(old.event(Committed, m))
			}
			return nil
		case !pending:
			return fault.Refused.Errorf("%s is stored with another SHA-1 or size, which its holders have checked: remove it first", o.CID)
		}
		l.dropCommitment(old, &m)
	}
	deposit := l.channel.Settings.StorageRate.times(uint64(max(o.Size, o.DAGSize)))
	if err := m.pay(deposit, "deposit"); err != nil {
		return err
	}
	put(l, keyMembers.id(m.Account), m)
	c := Commitment{Object: o, Bag: m.Bag, Serial: l.next(keyLastSerial), Label: a.Label, Uploader: m.Node, Deposit: deposit}
	l.saveCommitment(c)
	for _, k := range c.indexKeys() {
		put(l, k, objectRef{c.Bag, o.CID})
	}
	for _, node := range list[peer.ID](l.state, keyRemovers.bag(c.Bag).cid(o.CID)) {
		l.clearRemoval(node, Removal{c.Bag, o.CID})
	}
	l.emit(c.event(Committed, m))
	return nil
}

func (c Commitment) event(kind EventKind, by Member) Event {
	return Event{Kind: kind, Account: by.Account, Node: by.Node, Bag: c.Bag, CID: c.Object.CID, Amount: c.Deposit}
}

func (c Commitment) indexKeys() []key {
	keys := []key{keyByCID.cid(c.Object.CID).number(c.Serial)}
	for _, h := range []cas.SHA1{c.Object.SHA1, c.Object.Manifest} {
		if !h.IsZero() {
			keys = append(keys, keyBySHA1.sha1(h).number(c.Serial))
		}
	}
	return keys
}

func (l *ledger) saveCommitment(c Commitment) {
	r := commitmentRecord{Commitment: c}
	for _, node := range c.Accepted {
		r.Epochs = append(r.Epochs, l.epoch(node))
	}
	put(l, commitmentKey(c.Bag, c.Object.CID), r)
}

// dropCommitment erases c and refunds its deposit to owner, which the caller saves.
func (l *ledger) dropCommitment(c Commitment, owner *Member) {
	l.remove(commitmentKey(c.Bag, c.Object.CID))
	for _, k := range c.indexKeys() {
		l.remove(k)
	}
	owner.Credit = l.sum(owner.Credit, c.Deposit)
}

func (s *state) findCommitment(bag BagID, id cid.Cid) (Commitment, error) {
	c, ok := s.commitment(bag, id)
	if !ok {
		return c, fault.NotFound.Errorf("%s is not in bag %d", id, bag)
	}
	return c, nil
}

// onlyCopies counts the commitments that m's node alone has accepted. For a
// former provider it reads them all.
func (s *state) onlyCopies(m Member) (n int) {
	if !m.Served {
		return 0
	}
	for r := range each[commitmentRecord](s, keyCommitments) {
		if slices.Contains(r.Commitment.Accepted, m.Node) {
			c, _ := s.commitment(r.Commitment.Bag, r.Commitment.Object.CID)
			if slices.Equal(c.Accepted, []peer.ID{m.Node}) {
				n++
			}
		}
	}
	return n
}

// Accept says that Node, the signer's node and a holder of the bag, has checked
// the object against the commitment with this Serial and has it on disk.
// Repeating it changes nothing.
type Accept struct {
	Bag    BagID   `cbor:"1,keyasint"`
	CID    cid.Cid `cbor:"2,keyasint"`
	Serial uint64  `cbor:"3,keyasint"`
	Node   peer.ID `cbor:"4,keyasint"`
}

func (a Accept) check() error {
	if err := checkNode(a.Node); err != nil {
		return err
	}
	return checkCID(a.CID)
}

func (a Accept) apply(l *ledger, m Member) error {
	if a.Node != m.Node {
		return fault.Refused.Errorf("node %s is not the current node of account %s", a.Node, m.Account)
	}
	if _, holds := get[BagID](l.state, keyHeld.node(a.Node).bag(a.Bag)); !holds {
		return fault.Refused.Errorf("node %s is no holder of bag %d", a.Node, a.Bag)
	}
	c, err := l.findCommitment(a.Bag, a.CID)
	switch {
	case err != nil:
		return err
	case c.Serial != a.Serial:
		return fault.Refused.Errorf("%s was committed anew: its serial is %d, not %d", a.CID, c.Serial, a.Serial)
	case slices.Contains(c.Accepted, a.Node):
		return nil
	}
	c.Accepted = append(c.Accepted, a.Node)
	l.saveCommitment(c)
	l.emit(c.event(Accepted, m))
	return nil
}

// Delete takes an object out of the signer's first bag and refunds its
// deposit. Each holder, and each former one that accepted it, gets a Removal.
type Delete struct {
	CID cid.Cid `cbor:"1,keyasint"`
}

func (a Delete) check() error { return checkCID(a.CID) }

func (a Delete) apply(l *ledger, m Member) error {
	c, err := l.findCommitment(m.Bag, a.CID)
	if err != nil {
		return err
	}
	l.dropCommitment(c, &m)
	put(l, keyMembers.id(m.Account), m)
	for _, node := range slices.Concat(need[Bag](l.state, keyBags.bag(c.Bag)).Holders, c.Accepted) {
		put(l, keyRemovals.node(node).cid(a.CID).bag(c.Bag), Removal{c.Bag, a.CID})
		put(l, keyRemovers.bag(c.Bag).cid(a.CID).node(node), node)
	}
	l.emit(c.event(Deleted, m))
	return nil
}

// Release clears a Removal of the signer's node. Repeating it changes nothing.
type Release struct {
	Bag BagID   `cbor:"1,keyasint"`
	CID cid.Cid `cbor:"2,keyasint"`
}

func (a Release) check() error { return checkCID(a.CID) }

func (a Release) apply(l *ledger, m Member) error {
	l.clearRemoval(m.Node, Removal(a))
	return nil
}

func (l *ledger) clearRemoval(node peer.ID, r Removal) {
	l.remove(keyRemovals.node(node).cid(r.CID).bag(r.Bag))
	l.remove(keyRemovers.bag(r.Bag).cid(r.CID).node(node))
}
