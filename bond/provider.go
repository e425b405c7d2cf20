package bond

import (
	"slices"

	"github.com/surety-store/surety/internal/fault"
)

// Announce replaces the multiaddrs at which the signer, a provider, is reached,
// and the URL at which its gateway takes uploads.
type Announce struct {
	Addrs []string `cbor:"1,keyasint,omitempty"`
	URL   string   `cbor:"2,keyasint,omitempty"`
}

func (a Announce) check() error {
	if a.URL != "" {
		if err := CheckURL(a.URL); err != nil {
			return err
		}
	}
	return checkAddrs(a.Addrs)
}

func (a Announce) apply(l *ledger, m Member) error {
	if m.Role != RoleProvider {
		return fault.Refused.Errorf("only a provider announces its addresses, and this account is a %s", m.Role)
	}
	if !slices.Equal(m.Addrs, a.Addrs) || m.URL != a.URL {
		m.Addrs, m.URL = a.Addrs, a.URL
		l.save(m)
	}
	return nil
}

// Ready says that the signer, a bonded candidate or a suspended provider, has
// caught up with the ledger. Repeating it changes nothing.
type Ready struct{}

func (Ready) check() error { return nil }

func (Ready) apply(l *ledger, m Member) error {
	switch bond := l.channel.Settings.ProviderBond; {
	case m.Role != RoleProvider:
		return fault.Refused.Errorf("the account is a %s, not a provider: ask the channel's owner for a provider's invite", m.Role)
	case m.Ready:
		return nil
	case m.Suspension.Cause == ByLead:
		return fault.Refused.Errorf("the storage lead has suspended this provider, and alone can reinstate it")
	case l.block.Time < m.Suspension.Until:
		return fault.Refused.Errorf("this provider has lost data more than once, and can return from %s on", m.Suspension.Until.text())
	case m.Bond < bond:
		return fault.Refused.Errorf("a provider needs a bond of %d and this one has %d: post %d more", bond, m.Bond, bond-m.Bond)
	}
	m.Ready = true
	l.save(m)
	l.settle(false)
	return nil
}

// Approve is an active provider's vote for a candidate or a suspended
// provider. A repeated vote, or one that comes after the rest have carried,
// changes nothing.
type Approve struct {
	Candidate Account `cbor:"1,keyasint"`
}

func (Approve) check() error { return nil }

func (a Approve) apply(l *ledger, signer Member) error {
	if err := activeOnly(signer, "approve a candidate"); err != nil {
		return err
	}
	m, err := l.findMember(a.Candidate)
	switch {
	case err != nil:
		return err
	case m.Role != RoleProvider:
		return fault.Refused.Errorf("account %s is a %s, not a candidate", m.Account, m.Role)
	case m.State == StateActive || slices.Contains(m.Approvals, signer.Account):
		return nil
	}
	m.Approvals = append(approvalsAmong(m, l.seats()), signer.Account)
	l.save(m)
	l.settle(false)
	return nil
}

func approvalsAmong(m Member, seats []seat) []Account {
	return slices.DeleteFunc(slices.Clone(m.Approvals), func(a Account) bool { return !seated(seats, a) })
}
