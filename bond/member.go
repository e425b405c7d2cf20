package bond

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// save writes m's record and tells of the change.
func (l *ledger) save(m Member) {
	l.keep(m)
	l.emit(Event{Kind: MemberChanged, Account: m.Account, Node: m.Node})
}

// keep writes m's record after a change on which no node has to act.
func (l *ledger) keep(m Member) { put(l, keyMembers.id(m.Account), m) }

// setState is the one way to change a member's state, and keeps its role and
// the indexes in step. It reports whether m left the active set. The caller
// saves m, and then passes that result to settle.
func (l *ledger) setState(m *Member, to State) (left bool) {
	left = m.State == StateActive
	if left {
		l.remove(keyActive.id(m.Account))
		l.closeReports(m.Account, MissingData, Unreachable)
	} else if m.waiting() {
		l.remove(keyWaiting.id(m.Account))
	}
	m.State, m.Ready, m.Approvals = to, to == StateActive, nil
	if m.Leaving = Staying; !m.waiting() {
		m.Suspension = Suspension{}
	}
	switch {
	case to == StateActive:
		if m.Served = true; len(l.bucketsOf(m.Account)) == 0 {
			l.newBucket(Bucket{Operator: m.Account})
		}
		put(l, keyActive.id(m.Account), seat{Account: m.Account, Node: m.Node, Validator: m.Validator, Since: l.block.Height})
	case m.waiting():
		put(l, keyWaiting.id(m.Account), m.Account)
	case m.Role == RoleProvider:
		m.Role, m.Full, m.URL, m.UploadRate = RoleMember, false, "", nil
		for _, b := range l.bucketsOf(m.Account) {
			l.vacate(b)
		}
	}
	return left
}

// isLastActive reports whether the ledger would have no validator without m.
func (l *ledger) isLastActive(m Member) bool { return m.State == StateActive && len(l.seats()) == 1 }

func (s *state) findMember(a Account) (Member, error) {
	m, ok := s.current(a)
	if !ok {
		return m, fault.NotFound.Errorf("account %s is no member of this channel", a)
	}
	return m, nil
}

// Recover moves the signer's account to a new node and retires the old one,
// and with it the token for reading.
// A provider becomes a candidate again, and keeps its bond. Naming the keys
// that the account has already changes nothing.
type Recover struct {
	Node NodeBinding `cbor:"1,keyasint"`
}

func (a Recover) check() error { return a.Node.check() }

func (a Recover) apply(l *ledger, m Member) error {
	if err := a.Node.Verify(l.channel.ID, m.Account); err != nil {
		return err
	}
	if a.Node.Node == m.Node && a.Node.Validator == m.Validator {
		return nil
	}
	if l.isLastActive(m) {
		return fault.Refused.Errorf("the last active provider cannot move to a new node: let another provider join first")
	}
	if err := l.bind(&m, a.Node.Node, a.Node.Validator); err != nil {
		return err
	}
	left := m.Role == RoleProvider && l.setState(&m, StateCandidate)
	l.save(m)
	l.settle(left)
	return nil
}

// Remove takes an account down one step, and burns nothing. A provider becomes
// a member and keeps its bond, and so does a distributor; its lead may sign
// that, with a reason, unless it is the owner. Only the owner can take a plain
// member out of the channel. Its bond then starts to unlock; without Force, not
// while it has an object's only copy.
type Remove struct {
	Account Account `cbor:"1,keyasint"`
	Force   bool    `cbor:"2,keyasint,omitempty"`
	Reason  string  `cbor:"3,keyasint,omitempty"`
}

func (a Remove) check() error { return checkReason(a.Reason, false) }

func (a Remove) apply(l *ledger, signer Member) error {
	m, err := l.findMember(a.Account)
	switch {
	case err != nil:
	case signer.Account == l.channel.Owner:
	case m.Role == RoleMember:
		err = l.ownerOnly(signer, "remove this member")
	default:
		if _, err = l.subordinate(signer, a.Account, "remove"); err == nil {
			err = checkReason(a.Reason, true)
		}
	}
	if err != nil {
		return err
	}
	l.note(Sanction{Account: m.Account, Measure: Removed, By: signer.Account, Reason: a.Reason})
	if m.Role == RoleMember {
		return l.expel(m, a.Force)
	}
	if l.isLastActive(m) {
		return fault.Refused.Errorf("the last active provider cannot be removed: let another provider join first")
	}
	left := l.setState(&m, StateMember)
	l.endDistributing(&m)
	l.save(m)
	l.settle(left)
	return nil
}

func (l *ledger) expel(m Member, force bool) error {
	if m.Account == l.channel.Owner {
		return fault.Refused.Errorf("the owner cannot leave its channel")
	}
	if !force {
		if c, ok := l.keepsAny(m, func(c Commitment, _ Bag) bool {
			return !slices.Contains(c.Damaged, m.Node) && len(without(c.Accepted, m.Node)) == 0
		}); ok {
			return fault.Refused.Errorf("its node has the only copy of some objects, such as %s: let it run until they are copied, or give them up with --force", c.Object.CID)
		}
	}
	l.setState(&m, StateRemoved)
	l.endReading(&m)
	m.Addrs = nil
	if m.Bond > 0 {
		l.withdraw(&m)
	}
	for _, lead := range []Lead{StorageLead, DistributionLead} {
		if l.channel.Lead(lead) == m.Account {
			l.appoint(lead, l.channel.Owner)
		}
	}
	for _, id := range list[peer.ID](l.state, keyPeersOf.id(m.Account)) {
		l.unregister(id)
	}
	l.voidAcceptances(m.Node)
	l.save(m)
	return nil
}
