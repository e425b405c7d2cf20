package bond

import (
	"strings"

	"github.com/surety-store/surety/internal/fault"
)

// Lead is the head of a working group. The owner has every lead's powers too.
type Lead string

// The leads.
const (
	StorageLead      Lead = "storage"      // over providers, buckets and placement
	DistributionLead Lead = "distribution" // over distributors
)

// Lead returns who has the role: the owner, unless another was appointed.
func (c Channel) Lead(lead Lead) Account {
	if a, ok := c.Leads[lead]; ok {
		return a
	}
	return c.Owner
}

func (l *ledger) leads(m Member, lead Lead) bool {
	return m.Account == l.channel.Owner || m.Account == l.channel.Lead(lead)
}

func (l *ledger) leadOnly(signer Member, lead Lead, what string) error {
	if !l.leads(signer, lead) {
		return fault.Refused.Errorf("only the %s lead or the owner of channel %q can %s", lead, l.channel.Name, what)
	}
	return nil
}

// Appoint makes a member a lead. Only the owner signs it.
type Appoint struct {
	Lead    Lead    `cbor:"1,keyasint"`
	Account Account `cbor:"2,keyasint"`
}

func (a Appoint) check() error {
	if a.Lead != StorageLead && a.Lead != DistributionLead {
		return fault.Invalid.Errorf("%.80q is no lead: use storage or distribution", a.Lead)
	}
	return nil
}

func (a Appoint) apply(l *ledger, signer Member) error {
	if err := l.ownerOnly(signer, "appoint a lead"); err != nil {
		return err
	}
	if _, err := l.findMember(a.Account); err != nil {
		return err
	}
	l.appoint(a.Lead, a.Account)
	return nil
}

func (l *ledger) appoint(lead Lead, a Account) {
	if l.channel.Leads == nil {
		l.channel.Leads = map[Lead]Account{}
	}
	if l.channel.Leads[lead] = a; a == l.channel.Owner {
		delete(l.channel.Leads, lead)
	}
	l.saveChannel()
	l.emit(Event{Kind: SettingsChanged})
}

// BlockUploads refuses every Commit from now on, for a reason. With none, it
// lifts the block. The storage lead signs it.
type BlockUploads struct {
	Reason string `cbor:"1,keyasint,omitempty"`
}

func (a BlockUploads) check() error { return checkReason(a.Reason, false) }

func (a BlockUploads) apply(l *ledger, signer Member) error {
	if err := l.leadOnly(signer, StorageLead, "block uploads"); err != nil {
		return err
	}
	l.channel.Blocked = a.Reason
	l.saveChannel()
	l.emit(Event{Kind: SettingsChanged})
	return nil
}

func checkReason(reason string, needed bool) error {
	switch {
	case len(reason) > maxReason:
		return fault.Invalid.Errorf("a reason of %d bytes is over the limit of %d", len(reason), maxReason)
	case needed && strings.Trim(reason, " \t\r\n") == "":
		return fault.Invalid.Errorf("the reason goes on record: give one with --reason")
	}
	return nil
}
