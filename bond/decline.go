package bond

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"iter"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// Decline says that the signer's node will not hold these objects, since they
// are or contain something on its blacklist. Other providers stand in for it. A
// copy that it has is Withheld until they have theirs. Lift takes that back, and
// a withheld copy then counts as damaged until the node accepts it again.
type Decline struct {
	Serials []Serial `cbor:"1,keyasint"`
	Lift    bool     `cbor:"2,keyasint,omitempty"`
}

func (a Decline) check() error { return checkBatch(len(a.Serials)) }

func (a Decline) apply(l *ledger, m Member) error {
	if !a.Lift && (!m.Served || l.listState(m.Account).Entries == 0) {
		return fault.Refused.Errorf("only a provider with a blacklist can decline an object")
	}
	for _, n := range a.Serials {
		c, ok := l.findSerial(n)
		if !ok || slices.Contains(c.Declined, m.Node) != a.Lift {
			continue
		}
		// Otherwise one entry would let it decline all that it has lost, and return.
		if o := c.Object; !a.Lift && m.Suspension.Cause == Cause(MissingData) && len(l.listed(m.Account, Content{o.CID, o.SHA1})) == 0 {
			return fault.Refused.Errorf("a provider that is suspended for missing data can decline only what its blacklist names: add %s", o.CID)
		}
		kept := slices.Contains(c.keepers(), m.Node)
		c.Accepted, c.Damaged, c.Withheld = without(c.Accepted, m.Node), without(c.Damaged, m.Node), without(c.Withheld, m.Node)
		if kept {
			c.Damaged = append(c.Damaged, m.Node) // it is read back as withheld, while the node declines
		}
		c.Declined = slices.DeleteFunc(c.Declined, func(node peer.ID) bool {
			_, current := l.byNode(node) // a retired node cannot lift its own
			return node == m.Node || !current
		})
		if !a.Lift {
			c.Declined = append(c.Declined, m.Node)
		}
		if l.remove(keyDeclined.serial(n)); len(c.Declined) > 0 {
			put(l, keyDeclined.serial(n), n)
		}
		l.saveCommitment(c)
		l.emit(c.event(Declined, m.Node))
	}
	return nil
}

// Declined yields, from a serial on, the objects that some node declines.
func (v View) Declined(from Serial) iter.Seq2[Commitment, error] {
	return walk(v, keyDeclined.fixed, uint64(from), (*state).commitment)
}

// Placed returns c's bag with the holders that c itself has. They differ from
// the bag's only if some of those decline it.
func (v View) Placed(c Commitment, bag Bag) (Bag, error) {
	if len(c.Declined) == 0 {
		return bag, nil
	}
	return read(v, func(s *state) Bag { return s.placed(c, bag) })
}

func (s *state) placed(c Commitment, bag Bag) Bag {
	if len(c.Declined) == 0 {
		return bag
	}
	holders := slices.DeleteFunc(slices.Clone(bag.Holders), func(p peer.ID) bool { return slices.Contains(c.Declined, p) })
	if lacking := len(bag.Holders) - len(holders); lacking > 0 {
		standIns := s.standIns(c, bag)
		holders = append(holders, standIns[:min(lacking, len(standIns))]...)
	}
	if bag.Holders = holders; bag.Replicas == AllReplicas {
		bag.Copies = max(len(holders), 1)
	}
	return bag
}

// standIns ranks the providers that could hold c though they do not hold its
// bag: first those that have it, and then by a hash, which spreads the load.
func (s *state) standIns(c Commitment, bag Bag) (nodes []peer.ID) {
	for _, seat := range s.seats() {
		if slices.Contains(bag.Holders, seat.Node) || slices.Contains(c.Declined, seat.Node) {
			continue
		}
		m := s.member(seat.Account)
		open := !m.Full && slices.ContainsFunc(s.bucketsOf(m.Account), func(b Bucket) bool { return !b.Closed })
		if m.Leaving == Staying && (open || slices.Contains(c.Accepted, m.Node)) {
			nodes = append(nodes, m.Node)
		}
	}
	lacks := func(p peer.ID) int {
		if slices.Contains(c.Accepted, p) {
			return 0
		}
		return 1
	}
	rank := func(p peer.ID) []byte {
		sum := sha256.Sum256([]byte(key(p).serial(c.Serial)))
		return sum[:]
	}
	slices.SortFunc(nodes, func(a, b peer.ID) int { return cmp.Or(lacks(a)-lacks(b), bytes.Compare(rank(a), rank(b))) })
	return nodes
}
