package node

import (
	"context"
	"errors"
	"strings"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/text"
)

func describeDistributor(view bond.View, m bond.Member) (client.Distributor, error) {
	d := client.Distributor{
		Account: m.Account.String(), Node: m.Node.String(), URL: m.URL, State: "live",
		Serves: []uint64{}, Operates: []uint64{}, Invited: []uint64{},
	}
	state, err := view.Channel()
	switch {
	case m.Suspension.Cause != "":
		d.State = "suspended"
	case m.Bond < state.Settings.DistributorBond:
		d.State = "underbonded"
	case !m.Live:
		d.State = "not-live"
	}
	places, failed := view.Operated(m.Account)
	for _, o := range places {
		if o.Invited {
			d.Invited = append(d.Invited, uint64(o.Bucket))
		} else if d.Operates = append(d.Operates, uint64(o.Bucket)); o.Serving {
			d.Serves = append(d.Serves, uint64(o.Bucket))
		}
	}
	return d, errors.Join(err, failed)
}

func distributorOf(view bond.View, a bond.Account) (client.Distributor, error) {
	m, err := view.Member(a)
	if err != nil {
		return client.Distributor{}, err
	}
	return describeDistributor(view, m)
}

func describeOperators(view bond.View, b bond.FamilyBucket) ([]client.Operator, error) {
	operators, err := view.Operators(b)
	described := make([]client.Operator, len(operators))
	for i, o := range operators {
		d, err := distributorOf(view, o.Account)
		switch {
		case err != nil:
			return nil, err
		case o.Invited:
			d.State = "invited"
		case !o.Serving:
			d.State = "not-serving"
		}
		described[i] = client.Operator{Account: d.Account, URL: d.URL, State: d.State, Metadata: o.Metadata}
	}
	return described, err
}

// Distributors lists a channel's distributors.
func (n *Node) Distributors(on string) ([]client.Distributor, error) {
	c, err := n.member(on)
	if err != nil {
		return nil, err
	}
	view, described := c.ledger.View(), []client.Distributor{}
	members, err := view.Members()
	for _, m := range members {
		if m.Role == bond.RoleDistributor {
			d, err := describeDistributor(view, m)
			if err != nil {
				return nil, err
			}
			described = append(described, d)
		}
	}
	return described, err
}

// changeOperator submits an action about a member's place at a bucket; for "", the account's own.
func (n *Node) changeOperator(ctx context.Context, on string, id bond.FamilyBucketID, who string, action func(bond.Account) bond.Action) (client.FamilyBucket, error) {
	c, err := n.member(on)
	account := n.account
	if err == nil && who != "" {
		account, err = c.findMember(who)
	}
	if err != nil {
		return client.FamilyBucket{}, err
	}
	return n.changeFamilyBucket(ctx, c, id, action(account))
}

// InviteDistributor asks a distributor to operate a bucket.
func (n *Node) InviteDistributor(ctx context.Context, on string, id bond.FamilyBucketID, who string) (client.FamilyBucket, error) {
	return n.changeOperator(ctx, on, id, who, func(a bond.Account) bond.Action { return bond.InviteDistributor{Bucket: id, Account: a} })
}

// CancelDistributorInvite takes back InviteDistributor.
func (n *Node) CancelDistributorInvite(ctx context.Context, on string, id bond.FamilyBucketID, who string) (client.FamilyBucket, error) {
	return n.changeOperator(ctx, on, id, who, func(a bond.Account) bond.Action { return bond.RemoveOperator{Bucket: id, Account: a, Invited: true} })
}

// RemoveOperator takes a distributor off a bucket.
func (n *Node) RemoveOperator(ctx context.Context, on string, id bond.FamilyBucketID, who string) (client.FamilyBucket, error) {
	return n.changeOperator(ctx, on, id, who, func(a bond.Account) bond.Action { return bond.RemoveOperator{Bucket: id, Account: a} })
}

// DescribeOperator replaces an operator's metadata.
func (n *Node) DescribeOperator(ctx context.Context, on string, id bond.FamilyBucketID, who, metadata string) (client.FamilyBucket, error) {
	return n.changeOperator(ctx, on, id, who, func(a bond.Account) bond.Action {
		return bond.DescribeOperator{Bucket: id, Account: a, Metadata: metadata}
	})
}

// AcceptFamilyBucket makes the account an operator of a bucket that it was invited to.
func (n *Node) AcceptFamilyBucket(ctx context.Context, on string, id bond.FamilyBucketID, observe Observer) (client.FamilyBucket, error) {
	b, err := n.changeOperator(ctx, on, id, "", func(bond.Account) bond.Action { return bond.AcceptFamilyBucket{Bucket: id} })
	for _, o := range b.Operators {
		if o.Account == n.account.String() && o.URL == "" {
			observe.notice("readers are sent here once you run `surety distribution live --url URL`, with the public URL of this node's gateway")
		}
	}
	return b, err
}

// changeOutlet submits an action of a distributor's, and returns that distributor afterwards.
func (n *Node) changeOutlet(ctx context.Context, c *channel, action bond.Action) (client.Distributor, error) {
	if err := c.ledger.Submit(ctx, n.keys.Account, action); err != nil {
		return client.Distributor{}, err
	}
	return distributorOf(c.ledger.View(), n.account)
}

// SetOutlet changes this distributor's URL, or whether it is live.
func (n *Node) SetOutlet(ctx context.Context, on string, change client.OutletChange) (client.Distributor, error) {
	c, err := n.member(on)
	if err != nil {
		return client.Distributor{}, err
	}
	if change.URL != nil {
		change.URL = new(tidyURL(*change.URL))
	}
	return n.changeOutlet(ctx, c, bond.SetOutlet(change))
}

// tidyURL puts the scheme and the host in lower case, and drops slashes at the end.
func tidyURL(typed string) string {
	parts := strings.SplitN(strings.TrimRight(text.Unwrap(typed), "/"), "/", 4)
	for i := range min(len(parts), 3) {
		parts[i] = strings.ToLower(parts[i])
	}
	return strings.Join(parts, "/")
}

// Serve picks the buckets that this node serves.
func (n *Node) Serve(ctx context.Context, on string, s client.Serving) (client.Distributor, error) {
	c, err := n.member(on)
	if err != nil {
		return client.Distributor{}, err
	}
	if s.All {
		self, err := distributorOf(c.ledger.View(), n.account)
		if err != nil {
			return self, err
		}
		s.Buckets = append(s.Buckets, self.Operates...)
	}
	var serve bond.Serve
	for _, id := range s.Buckets {
		serve.Buckets = append(serve.Buckets, bond.FamilyBucketID(id))
	}
	return n.changeOutlet(ctx, c, serve)
}
