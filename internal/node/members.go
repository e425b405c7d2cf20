package node

import (
	"cmp"
	"context"
	"strings"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

// Settings returns a channel's settings.
func (n *Node) Settings(on string) (map[string]string, error) {
	c, err := n.channel(on)
	if err != nil {
		return nil, err
	}
	state, err := c.ledger.View().Channel()
	return state.Settings.Values(), err
}

// Set changes one of a channel's settings.
func (n *Node) Set(ctx context.Context, on, key, value string) (map[string]string, error) {
	c, err := n.channel(on)
	if err != nil {
		return nil, err
	}
	if err := c.ledger.Submit(ctx, n.keys.Account, bond.Set{Key: key, Value: value}); err != nil {
		return nil, err
	}
	return n.Settings(on)
}

// Members lists a channel's accounts.
func (n *Node) Members(ctx context.Context, on string) ([]client.Member, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	view := c.ledger.SettledView(ctx)
	members, err := view.Members()
	if err != nil {
		return nil, err
	}
	described := make([]client.Member, len(members))
	for i, m := range members {
		if described[i], err = describeMember(view, m); err != nil {
			return nil, err
		}
	}
	return described, nil
}

// member is like channel, and also fails if this node has been removed from it.
func (n *Node) member(on string) (*channel, error) {
	c, err := n.channel(on)
	if err != nil {
		return nil, err
	}
	return c, n.belongs(c)
}

func (n *Node) belongs(c *channel) error {
	if c.copying() {
		return fault.Unavailable.Errorf("this node is still copying the ledger of %s\nsee `surety status`", c.name)
	}
	if _, err := c.ledger.View().MemberByNode(n.id); fault.Of(err) == fault.NotFound {
		return fault.Refused.Errorf("this node is no member of %s any more\nask the owner for a new invite", c.name)
	}
	return nil
}

func describeMember(view bond.View, m bond.Member) (client.Member, error) {
	state, err := view.Channel()
	if err != nil {
		return client.Member{}, err
	}
	d := client.Member{
		Account: m.Account.String(), Node: m.Node.String(), Role: string(m.Role), State: string(m.State),
		Owner: m.Account == state.Owner, Bond: uint64(m.Bond), Unbonding: uint64(m.Unbonding), Credit: uint64(m.Credit),
		Permissions: (bond.AllPermissions &^ m.Denied).Names(), Leads: []string{}, OpenReports: map[string]int{},
		Suspension: string(m.Suspension.Cause), Draining: m.Leaving != bond.Staying, Full: m.Full,
	}
	for _, lead := range []bond.Lead{bond.StorageLead, bond.DistributionLead} {
		if state.Lead(lead) == m.Account {
			d.Leads = append(d.Leads, string(lead))
		}
	}
	for _, kind := range []bond.ReportKind{bond.BadBytes, bond.MissingData, bond.Unreachable} {
		reports, err := view.Reports(m.Account, kind)
		if err != nil {
			return d, err
		}
		d.OpenReports[string(kind)] = len(reports)
	}
	if d.Reports = d.OpenReports[string(bond.BadBytes)]; m.Suspension.Cause == bond.ByLead {
		d.Reason, err = suspensionReason(view, m.Account)
	}
	return d, err
}

// PostBond moves credit into this account's bond.
func (n *Node) PostBond(ctx context.Context, on string, amount uint64) (client.Member, error) {
	return n.act(ctx, on, n.account.String(), func(bond.Account) bond.Action { return bond.PostBond{Amount: bond.Credit(amount)} })
}

// WithdrawBond starts to unlock this account's bond.
func (n *Node) WithdrawBond(ctx context.Context, on string) (client.Member, error) {
	return n.act(ctx, on, n.account.String(), func(bond.Account) bond.Action { return bond.WithdrawBond{} })
}

// Approve gives this provider's vote to a candidate.
func (n *Node) Approve(ctx context.Context, on, who string) (client.Member, error) {
	return n.act(ctx, on, who, func(a bond.Account) bond.Action { return bond.Approve{Candidate: a} })
}

// Permit grants and revokes a member's permissions.
func (n *Node) Permit(ctx context.Context, on, who string, change client.PermissionChange) (client.Member, error) {
	grant, err := bond.ParsePermissions(change.Grant)
	revoke, failed := bond.ParsePermissions(change.Revoke)
	if err = cmp.Or(err, failed); err != nil {
		return client.Member{}, err
	}
	return n.act(ctx, on, who, func(a bond.Account) bond.Action { return bond.Permit{Account: a, Grant: grant, Revoke: revoke} })
}

// act submits an action about a member, and returns that member afterwards.
func (n *Node) act(ctx context.Context, on, who string, action func(bond.Account) bond.Action) (client.Member, error) {
	c, err := n.member(on)
	if err != nil {
		return client.Member{}, err
	}
	account, err := c.findMember(who)
	if err != nil {
		return client.Member{}, err
	}
	if err := c.ledger.Submit(ctx, n.keys.Account, action(account)); err != nil {
		return client.Member{}, err
	}
	view := c.ledger.View()
	m, err := view.Member(account)
	if err != nil {
		return client.Member{}, err
	}
	return describeMember(view, m)
}

// findMember takes a node's ID, or an account or its start.
func (c *channel) findMember(typed string) (bond.Account, error) {
	return memberNamed(c.ledger.View(), text.Unwrap(typed))
}

func (c *channel) findMembers(typed []string) (accounts []bond.Account, _ error) {
	for _, who := range typed {
		account, err := c.findMember(who)
		if err != nil {
			return nil, err
		}
		accounts = append(accounts, account)
	}
	return accounts, nil
}

func memberNamed(view bond.View, who string) (bond.Account, error) {
	members, err := view.Members()
	if err != nil {
		return bond.Account{}, err
	}
	var found []bond.Account
	for _, m := range members {
		if m.Node.String() == who || len(who) >= minIDPrefix && strings.HasPrefix(m.Account.String(), strings.ToLower(who)) {
			found = append(found, m.Account)
		}
	}
	switch len(found) {
	case 0:
		return bond.Account{}, fault.NotFound.Errorf("no member has the account or node %q\nsee `surety members`", who)
	case 1:
		return found[0], nil
	}
	return bond.Account{}, fault.Invalid.Errorf("%d accounts start with %q\ngive more of it", len(found), who)
}
