package bond

import (
	"slices"

	"github.com/surety-store/surety/internal/fault"
)

// Leaving says whether an active provider is on its way out.
type Leaving uint8

// The ways to leave.
const (
	Staying Leaving = iota
	// LeavingWhole keeps each object until it has its full number of copies elsewhere.
	LeavingWhole
	// LeavingShort keeps it only until all of its remaining holders have it.
	LeavingShort
)

// Drain has the bags of its signer, an active provider, placed elsewhere. It
// stays active until Leave. With Staying, it takes that back, which the
// owner can do even after it has left.
type Drain struct {
	Leaving Leaving `cbor:"1,keyasint,omitempty"`
}

func (a Drain) check() error {
	if a.Leaving > LeavingShort {
		return fault.Invalid.Errorf("%d is no way to leave", a.Leaving)
	}
	return nil
}

func (a Drain) apply(l *ledger, m Member) error {
	if a.Leaving == Staying && m.Account == l.channel.Owner && m.State == StateMember {
		return l.enlist(m)
	}
	if err := activeOnly(m, "drain"); err != nil || m.Leaving == a.Leaving {
		return err
	}
	others := len(slices.DeleteFunc(l.seats(), func(s seat) bool { return s.Account == m.Account || l.member(s.Account).Leaving != Staying }))
	switch want := l.channel.Settings.Replicas; {
	case a.Leaving != Staying && others == 0:
		return fault.Refused.Errorf("the last provider cannot leave: let another provider join first")
	case a.Leaving == LeavingWhole && others < want:
		return fault.Refused.Errorf("the channel keeps %d copies, and %d providers would be left: let another provider join, or give --force to leave fewer copies", want, others)
	}
	m.Leaving = a.Leaving
	l.save(m)
	l.placeBags(purpose(a.Leaving == Staying))
	return nil
}

// enlist makes the owner a candidate again. It cannot take an invite as others do.
func (l *ledger) enlist(m Member) error {
	if err := l.post(&m, l.channel.Settings.ProviderBond-min(m.Bond, l.channel.Settings.ProviderBond)); err != nil {
		return err
	}
	m.Role, m.Denied = RoleProvider, m.Denied&^holding
	l.setState(&m, StateCandidate)
	l.save(m)
	return nil
}

// Leave makes a provider that has drained a plain member, and starts to unlock its bond.
type Leave struct{}

func (Leave) check() error { return nil }

func (Leave) apply(l *ledger, m Member) error {
	if err := l.drained(m); err != nil {
		return err
	}
	left := l.setState(&m, StateMember)
	if m.Bond > 0 {
		l.withdraw(&m)
	}
	l.save(m)
	l.settle(left)
	return nil
}

// drained returns fault.Refused unless m can leave now.
func (s *state) drained(m Member) error {
	switch {
	case m.Leaving == Staying:
		return fault.Refused.Errorf("this account is not draining: begin with `surety drain`")
	case len(s.seats()) == 1:
		return fault.Refused.Errorf("the last provider cannot leave: let another provider join first")
	case slices.ContainsFunc(s.bucketsOf(m.Account), func(b Bucket) bool { return b.Bags > 0 }):
		return fault.Refused.Errorf("this provider still has bags that no other has taken")
	}
	if c, ok := s.keepsAny(m, func(Commitment, Bag) bool { return true }); ok {
		return fault.Refused.Errorf("this provider's copy of %s is still needed", c.Object.CID)
	}
	return nil
}
