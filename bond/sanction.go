package bond

import (
	"github.com/surety-store/surety/internal/fault"
)

// Measure is what was done to a member.
type Measure string

// The measures. Only reports burn, and only a lead slashes, removes or reinstates.
const (
	Suspended  Measure = "suspended"
	Reinstated Measure = "reinstated"
	Removed    Measure = "removed"
	Slashed    Measure = "slashed"
	BondBurned Measure = "burned"
)

// Sanction is the record of a measure. It stays for good.
type Sanction struct {
	Account Account `cbor:"1,keyasint"`
	Measure Measure `cbor:"2,keyasint"`
	By      Account `cbor:"3,keyasint,omitzero"` // a lead; zero for the rules themselves
	Reason  string  `cbor:"4,keyasint"`          // a lead's words, or else a Cause
	Amount  Credit  `cbor:"5,keyasint,omitempty"`
	Time    Time    `cbor:"6,keyasint"`
	Height  Height  `cbor:"7,keyasint"`
}

func (l *ledger) note(s Sanction) {
	s.Time, s.Height = l.block.Time, l.block.Height
	put(l, keySanctions.number(l.next(keyLastSanction)), s)
}

// Cause is why a member is suspended: a ReportKind, or one of these.
type Cause string

// The causes that are no reports.
const (
	ByLead        Cause = "lead"
	DoubleSigning Cause = "double-signing"
)

// Suspension is why a provider or distributor is out of service.
type Suspension struct {
	Cause Cause `cbor:"1,keyasint"`
	Until Time  `cbor:"2,keyasint,omitempty"` // it cannot say Ready before
}

// maxPenalty caps the doublings of the wait after repeated missing data.
const maxPenalty = 5

// suspend takes an active provider out by the rules. The caller then settles.
// From the second time that data is missing, it must also wait offline-grace,
// and twice as long each time.
func (l *ledger) suspend(m Member, cause Cause) {
	l.setState(&m, StateSuspended)
	m.Suspension = Suspension{Cause: cause}
	if cause == Cause(MissingData) {
		if m.Strikes > 0 {
			m.Suspension.Until = l.block.Time + Time(l.channel.Settings.OfflineGrace.Milliseconds())<<min(m.Strikes-1, maxPenalty)
		}
		m.Strikes++
	}
	l.save(m)
	l.note(Sanction{Account: m.Account, Measure: Suspended, Reason: string(cause)})
}

// subordinate returns the provider or distributor that signer acts on as its
// lead. No lead is above the owner, or it could take the ledger from it.
func (l *ledger) subordinate(signer Member, a Account, what string) (Member, error) {
	m, err := l.findMember(a)
	switch {
	case err != nil:
		return m, err
	case m.Role != RoleMember && m.Account == l.channel.Owner:
		return m, l.ownerOnly(signer, what+" the owner")
	case m.Role == RoleDistributor:
		return m, l.leadOnly(signer, DistributionLead, what+" a distributor")
	case m.Role == RoleProvider:
		return m, l.leadOnly(signer, StorageLead, what+" a provider")
	}
	return m, fault.Refused.Errorf("account %.12s is a plain member, and a lead can %s only a provider or a distributor", a, what)
}

// Suspend takes a provider or distributor out of service until Reinstate. It
// keeps its bond, and its bags are placed elsewhere. Its lead signs it.
type Suspend struct {
	Account Account `cbor:"1,keyasint"`
	Reason  string  `cbor:"2,keyasint"`
}

func (a Suspend) check() error { return checkReason(a.Reason, true) }

func (a Suspend) apply(l *ledger, signer Member) error {
	m, err := l.subordinate(signer, a.Account, "suspend")
	switch {
	case err != nil:
		return err
	case l.isLastActive(m):
		return fault.Refused.Errorf("the last active provider cannot be suspended: let another provider join first")
	}
	left := m.Role == RoleProvider && l.setState(&m, StateSuspended)
	m.Suspension = Suspension{Cause: ByLead}
	l.save(m)
	l.note(Sanction{Account: m.Account, Measure: Suspended, By: signer.Account, Reason: a.Reason})
	l.settle(left)
	return nil
}

// Reinstate lifts a lead's suspension, or the wait after missing data. A
// provider then returns as any other does. Its lead signs it.
type Reinstate struct {
	Account Account `cbor:"1,keyasint"`
	Reason  string  `cbor:"2,keyasint,omitempty"`
}

func (a Reinstate) check() error { return checkReason(a.Reason, false) }

func (a Reinstate) apply(l *ledger, signer Member) error {
	m, err := l.subordinate(signer, a.Account, "reinstate")
	switch {
	case err != nil:
		return err
	case m.Account == signer.Account && m.Account != l.channel.Owner:
		return fault.Refused.Errorf("a lead cannot reinstate itself: ask the channel's owner")
	case m.Suspension.Cause == ByLead:
		m.Suspension = Suspension{}
	case m.Suspension.Until != 0:
		m.Suspension.Until = 0
	default:
		return fault.Refused.Errorf("no lead has suspended account %.12s, so there is nothing to lift", a.Account)
	}
	l.save(m)
	l.note(Sanction{Account: m.Account, Measure: Reinstated, By: signer.Account, Reason: a.Reason})
	return nil
}

// Slash burns some of a bond, and then of a withdrawn bond, at a lead's
// discretion, and changes nothing else. A lead can also slash one who was its
// provider or distributor. Only the owner can slash the owner.
type Slash struct {
	Account Account `cbor:"1,keyasint"`
	Amount  Credit  `cbor:"2,keyasint"`
	Reason  string  `cbor:"3,keyasint"`
}

func (a Slash) check() error {
	if err := checkAmount(a.Amount); err != nil {
		return err
	}
	return checkReason(a.Reason, true)
}

func (a Slash) apply(l *ledger, signer Member) error {
	m, err := l.subordinate(signer, a.Account, "slash")
	if m.Role == RoleMember && m.Served {
		err = l.leadOnly(signer, StorageLead, "slash a former provider")
	}
	if m.Role == RoleMember && m.Distributed && err != nil {
		err = l.leadOnly(signer, DistributionLead, "slash a former distributor")
	}
	if err == nil && m.Account == l.channel.Owner {
		err = l.ownerOnly(signer, "slash the owner")
	}
	if err != nil {
		return err
	}
	if bonded := l.sum(m.Bond, m.Unbonding); a.Amount > bonded {
		return fault.Refused.Errorf("account %.12s has a bond of %d, so %d cannot be slashed", a.Account, bonded, a.Amount)
	}
	withdrawn := a.Amount - min(a.Amount, m.Bond)
	if m.Bond -= a.Amount - withdrawn; withdrawn == m.Unbonding {
		l.endUnbonding(&m)
	} else {
		m.Unbonding -= withdrawn
	}
	l.channel.Burned = l.sum(l.channel.Burned, a.Amount)
	l.saveChannel()
	l.save(m)
	l.note(Sanction{Account: m.Account, Measure: Slashed, By: signer.Account, Reason: a.Reason, Amount: a.Amount})
	return nil
}
