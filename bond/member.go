package bond

import "github.com/surety-store/surety/internal/fault"

// save writes m's record and tells of the change.
func (l *ledger) save(m Member) {
	put(l, keyMembers.id(m.Account), m)
	l.emit(Event{Kind: MemberChanged, Account: m.Account, Node: m.Node})
}

// setState is the one way to change a member's state, and keeps its role and
// the indexes in step. It reports whether m left the active set. The caller
// saves m, and then passes that result to settle.
func (l *ledger) setState(m *Member, to State) (left bool) {
	left = m.State == StateActive
	if left {
		l.remove(keyActive.id(m.Account))
	} else if m.waiting() {
		l.remove(keyWaiting.id(m.Account))
	}
	m.State, m.Ready, m.Approvals = to, to == StateActive, nil
	switch {
	case to == StateActive:
		m.Served = true
		put(l, keyActive.id(m.Account), seat{Account: m.Account, Node: m.Node, Validator: m.Validator, Since: l.block.Height})
	case m.waiting():
		put(l, keyWaiting.id(m.Account), m.Account)
	case m.Role == RoleProvider:
		m.Role = RoleMember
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

// Recover moves the signer's account to a new node and retires the old one.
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
// a member and keeps its bond. Any other member leaves the channel, and its
// bond starts to unlock; without Force, not while it has an object's only
// copy. Only the owner signs it.
type Remove struct {
	Account Account `cbor:"1,keyasint"`
	Force   bool    `cbor:"2,keyasint,omitempty"`
}

func (Remove) check() error { return nil }

func (a Remove) apply(l *ledger, signer Member) error {
	if err := l.ownerOnly(signer, "remove a member"); err != nil {
		return err
	}
	m, err := l.findMember(a.Account)
	switch {
	case err != nil:
		return err
	case l.isLastActive(m):
		return fault.Refused.Errorf("the last active provider cannot be removed: let another provider join first")
	case m.Role == RoleProvider:
		left := l.setState(&m, StateMember)
		l.save(m)
		l.settle(left)
		return nil
	case m.Account == l.channel.Owner:
		return fault.Refused.Errorf("the owner cannot leave its channel")
	case !a.Force:
		if n := l.onlyCopies(m); n > 0 {
			return fault.Refused.Errorf("its node has the only copy of %d of the channel's objects: let it run until they are copied, or give them up with --force", n)
		}
	}
	l.setState(&m, StateRemoved)
	m.Addrs = nil
	if m.Bond > 0 {
		l.withdraw(&m)
	}
	l.voidAcceptances(m.Node)
	l.save(m)
	return nil
}
