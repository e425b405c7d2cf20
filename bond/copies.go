package bond

import (
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// Removal lets a node free an object, unless it owes that CID on other grounds.
type Removal struct {
	ID  uint64  `cbor:"1,keyasint"`
	CID cid.Cid `cbor:"2,keyasint"`
}

// keptBy is the prefix of the index of what a node is on record for.
func (s *state) keptBy(node peer.ID) key { return keyKept.node(node).number(s.epoch(node)) }

func without[T comparable](values []T, gone T) []T {
	return slices.DeleteFunc(slices.Clone(values), func(v T) bool { return v == gone })
}

// record notes that node has c whole. The caller saves c.
func (l *ledger) record(c *Commitment, node peer.ID) {
	if !slices.Contains(c.Accepted, node) && !slices.Contains(c.Withheld, node) {
		c.Accepted, c.Damaged = append(c.Accepted, node), without(c.Damaged, node)
		put(l, l.keptBy(node).serial(c.Serial), c.Serial)
		l.endPending(c)
		l.emit(c.event(Accepted, node))
	}
}

// dismiss takes node off c's record, and gives it a Removal. The caller saves c.
func (l *ledger) dismiss(c *Commitment, node peer.ID) {
	if slices.Contains(c.keepers(), node) {
		c.Accepted, c.Damaged, c.Withheld = without(c.Accepted, node), without(c.Damaged, node), without(c.Withheld, node)
		l.remove(l.keptBy(node).serial(c.Serial))
	}
	r := Removal{l.next(keyLastRemoval), c.Object.CID}
	put(l, keyRemovals.node(node).number(r.ID), r)
	l.emit(c.event(Dismissed, node))
}

// copied reports whether the bag has holders, and all of them have c.
func (b Bag) copied(c Commitment) bool {
	return len(b.Holders) > 0 && !slices.ContainsFunc(b.Holders, func(h peer.ID) bool { return !slices.Contains(c.Accepted, h) })
}

// spare returns the nodes whose copies of c are no longer needed: they do not
// hold its bag, and those that do have it in full number. A provider that is
// suspended for missing data stays on record, to be audited on it. A copy
// that is withheld serves no one, so it does not wait for the full number.
func (s *state) spare(c Commitment, bag Bag) []peer.ID {
	if !bag.copied(c) {
		return nil
	}
	short := len(bag.Holders) < bag.Copies
	if bag.Replicas == AllReplicas { // whose number falls with each provider that is lost
		short = len(bag.Holders) < s.channel().Settings.Replicas
	}
	return slices.DeleteFunc(c.keepers(), func(node peer.ID) bool {
		if slices.Contains(bag.Holders, node) {
			return true
		} else if slices.Contains(c.Withheld, node) {
			return false
		}
		m, _ := s.byNode(node)
		return m.Suspension.Cause == Cause(MissingData) || short && m.Leaving != LeavingShort
	})
}

// bagCache spares a batch from resolving one bag again and again.
type bagCache map[BagID]Bag

func (cache bagCache) get(s *state, id BagID) Bag {
	if _, ok := cache[id]; !ok {
		cache[id] = s.bag(id)
	}
	return cache[id]
}

// of returns c's bag, with the holders that c has.
func (cache bagCache) of(s *state, c Commitment) Bag { return s.placed(c, cache.get(s, c.Bag)) }

// saveTrimmed saves c without its spare copies. That is safe only when a holder
// has just accepted it: the other acceptances may be of disks that are lost.
func (l *ledger) saveTrimmed(c Commitment, bag Bag) {
	for _, node := range l.spare(c, bag) {
		l.dismiss(&c, node)
	}
	l.saveCommitment(c)
}

// keepsAny reports whether m's node is on record for an object that matches.
func (s *state) keepsAny(m Member, matches func(Commitment, Bag) bool) (Commitment, bool) {
	bags := bagCache{}
	for n := range each[Serial](s, s.keptBy(m.Node)) {
		if c := s.commitment(n); matches(c, bags.of(s, c)) {
			return c, true
		}
	}
	return Commitment{}, false
}

func checkSelf(node peer.ID, m Member) error {
	if node != m.Node {
		return fault.Refused.Errorf("node %s is not the current node of account %s", node, m.Account)
	}
	return nil
}

// Copy names a commitment whose bytes a node has.
type Copy struct {
	Serial Serial  `cbor:"1,keyasint"`
	CID    cid.Cid `cbor:"2,keyasint"`
}

// Accept says that Node, the signer's, has checked these objects against their
// commitments and has them on disk. It counts from an active provider, whose
// bag may have moved on meanwhile, from a provider that is out of the active
// set unless the object is pending, and from any node that had the object
// damaged. Where it does not count, or the commitment is gone, the node gets a Removal.
//
// An active provider settles an upload with a Receipt for a copy that it accepts
// here. Only the first counts. An upload that none has settled is free once all
// its holders have it, or upload-expiry after its first acceptance.
type Accept struct {
	Node     peer.ID   `cbor:"1,keyasint"`
	Copies   []Copy    `cbor:"2,keyasint"`
	Receipts []Receipt `cbor:"3,keyasint,omitempty"`
}

func (a Accept) check() error {
	if err := checkBatch(len(a.Copies)); err != nil {
		return err
	}
	if len(a.Receipts) > len(a.Copies) {
		return fault.Invalid.Errorf("there are %d receipts for %d copies", len(a.Receipts), len(a.Copies))
	}
	for _, c := range a.Copies {
		if err := checkCID(c.CID); err != nil {
			return err
		}
	}
	return checkNode(a.Node)
}

func (a Accept) apply(l *ledger, m Member) error {
	if err := checkSelf(a.Node, m); err != nil {
		return err
	}
	if !m.Served {
		return activeOnly(m, "accept an object")
	}
	last, _ := get[Serial](l.state, keyLastSerial)
	bags, received := bagCache{}, map[Serial]uint64{}
	for _, r := range a.Receipts {
		received[r.Serial] = r.Bytes
	}
	for _, named := range a.Copies {
		switch c, ok := l.findSerial(named.Serial); {
		case named.Serial == 0 || named.Serial > last || ok && c.Object.CID != named.CID:
			return fault.NotFound.Errorf("there is no commitment %d to %s", named.Serial, named.CID)
		case !ok:
			c.Object.CID = named.CID
			l.dismiss(&c, a.Node)
		case slices.Contains(c.Accepted, a.Node), slices.Contains(c.Withheld, a.Node):
		case slices.Contains(c.Declined, a.Node):
			l.dismiss(&c, a.Node)
		case m.State == StateActive || m.waiting() && !c.Pending() || slices.Contains(c.Damaged, a.Node):
			l.record(&c, a.Node)
			bag := bags.of(l.state, c)
			if bytes, ok := received[c.Serial]; ok && m.State == StateActive {
				l.settleUpload(&c, m, bytes)
			} else if bag.copied(c) {
				l.waiveUpload(&c)
			}
			l.awaitReceipt(&c)
			if slices.Contains(bag.Holders, a.Node) {
				l.saveTrimmed(c, bag)
			} else {
				l.saveCommitment(c)
			}
		default:
			l.dismiss(&c, a.Node)
		}
	}
	return nil
}

// Disclaim says that the copies of Node, the signer's, are damaged or gone.
// They do not count until it accepts them again.
type Disclaim struct {
	Node    peer.ID  `cbor:"1,keyasint"`
	Serials []Serial `cbor:"2,keyasint"`
}

func (a Disclaim) check() error {
	if err := checkBatch(len(a.Serials)); err != nil {
		return err
	}
	return checkNode(a.Node)
}

func (a Disclaim) apply(l *ledger, m Member) error {
	if err := checkSelf(a.Node, m); err != nil {
		return err
	}
	for _, n := range a.Serials {
		if c, _ := l.findSerial(n); slices.Contains(c.Accepted, a.Node) {
			c.Accepted, c.Damaged = without(c.Accepted, a.Node), append(c.Damaged, a.Node)
			l.saveCommitment(c)
			l.emit(c.event(Disclaimed, a.Node))
		}
	}
	return nil
}

// Shed dismisses those of the signer's own copies that are spare, as a holder's
// acceptance does by itself. It is for those that became spare in another way,
// such as by fewer replicas. The signer first has the holders confirm theirs.
type Shed struct {
	Serials []Serial `cbor:"1,keyasint"`
	// Erase also dismisses a withheld copy that is not spare, though it may be the last.
	Erase bool `cbor:"2,keyasint,omitempty"`
}

func (a Shed) check() error { return checkBatch(len(a.Serials)) }

func (a Shed) apply(l *ledger, m Member) error {
	bags := bagCache{}
	for _, n := range a.Serials {
		c, ok := l.findSerial(n)
		if ok && (a.Erase && slices.Contains(c.Withheld, m.Node) || slices.Contains(l.spare(c, bags.of(l.state, c)), m.Node)) {
			l.dismiss(&c, m.Node)
			l.saveCommitment(c)
		}
	}
	return nil
}

// Release clears Removals of the signer's node. Repeating it changes nothing.
type Release struct {
	Removals []uint64 `cbor:"1,keyasint"`
}

func (a Release) check() error { return checkBatch(len(a.Removals)) }

func (a Release) apply(l *ledger, m Member) error {
	for _, id := range a.Removals {
		l.remove(keyRemovals.node(m.Node).number(id))
	}
	return nil
}
