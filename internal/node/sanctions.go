package node

import (
	"context"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
)

// AppointLead makes a member the storage or the distribution lead.
func (n *Node) AppointLead(ctx context.Context, on, who, lead string) (client.Member, error) {
	return n.act(ctx, on, who, func(a bond.Account) bond.Action { return bond.Appoint{Lead: bond.Lead(keyword(lead)), Account: a} })
}

// Suspend takes a provider or distributor out of service.
func (n *Node) Suspend(ctx context.Context, on, who, reason string) (client.Member, error) {
	return n.act(ctx, on, who, func(a bond.Account) bond.Action { return bond.Suspend{Account: a, Reason: reasonOf(reason)} })
}

// Reinstate lifts a lead's suspension.
func (n *Node) Reinstate(ctx context.Context, on, who, reason string) (client.Member, error) {
	return n.act(ctx, on, who, func(a bond.Account) bond.Action { return bond.Reinstate{Account: a, Reason: reasonOf(reason)} })
}

// Slash burns some of a member's bond.
func (n *Node) Slash(ctx context.Context, on, who string, amount uint64, reason string) (client.Member, error) {
	return n.act(ctx, on, who, func(a bond.Account) bond.Action {
		return bond.Slash{Account: a, Amount: bond.Credit(amount), Reason: reasonOf(reason)}
	})
}

// RemoveMember takes a provider out of the active set, or a member out of the channel.
func (n *Node) RemoveMember(ctx context.Context, on, who, reason string, force bool) (client.Member, error) {
	return n.act(ctx, on, who, func(a bond.Account) bond.Action {
		return bond.Remove{Account: a, Force: force, Reason: reasonOf(reason)}
	})
}

// Sanctions lists the measures against a member, or for "" against all.
func (n *Node) Sanctions(on, who string) ([]client.Sanction, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	var account bond.Account
	if who != "" {
		if account, err = c.findMember(who); err != nil {
			return nil, err
		}
	}
	sanctions := []client.Sanction{}
	for s, err := range c.ledger.View().Sanctions() {
		if err != nil {
			return nil, err
		}
		if who == "" || s.Account == account {
			sanctions = append(sanctions, client.Sanction{
				Account: s.Account.String(), Measure: string(s.Measure), By: accountText(s.By), Reason: s.Reason,
				Amount: uint64(s.Amount), Time: s.Time.Std(), Height: int64(s.Height),
			})
		}
	}
	return sanctions, nil
}

// suspensionReason returns the words with which a lead last suspended an account.
func suspensionReason(view bond.View, a bond.Account) (reason string, _ error) {
	for s, err := range view.Sanctions() {
		if err != nil {
			return "", err
		}
		if s.Account == a && s.Measure == bond.Suspended {
			reason = s.Reason
		}
	}
	return reason, nil
}
