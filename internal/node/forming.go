package node

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/admit"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

const (
	defaultInviteLife = 7 * 24 * time.Hour
	// joinStall is how long a join waits for the next block while it catches
	// up, and then for the approvals.
	joinStall = time.Minute
)

// CreateChannel founds a channel, and returns once its ledger runs.
func (n *Node) CreateChannel(ctx context.Context, name string) (client.Channel, error) {
	if err := n.online(); err != nil {
		return client.Channel{}, err
	}
	g := bond.Genesis{
		Version:   bond.Version,
		Name:      text.Unwrap(name),
		Time:      bond.TimeOf(time.Now()),
		Owner:     n.account,
		Node:      n.id,
		Validator: bond.ValidatorKey(bond.AccountOf(n.keys.Validator)),
		Addrs:     admit.Addrs(n.host),
		Settings:  bond.DefaultSettings(),
	}
	_, _ = rand.Read(g.Salt[:]) // never fails
	if err := g.Validate(); err != nil {
		return client.Channel{}, err
	}
	c, err := n.form(func(all []*channel) (*channel, error) {
		if slices.ContainsFunc(all, func(c *channel) bool { return strings.EqualFold(c.name, g.Name) }) {
			return nil, fault.Invalid.Errorf("this node is in a channel named %q already\nchoose another name", g.Name)
		}
		return n.foundChannel(g)
	})
	if err == nil {
		err = c.ledger.WaitHeight(ctx, 1)
	}
	if err != nil {
		return client.Channel{}, err
	}
	return n.describe(c)
}

// form runs fn while no other channel is being added.
func (n *Node) form(fn func([]*channel) (*channel, error)) (*channel, error) {
	n.forming.Lock()
	defer n.forming.Unlock()
	return fn(n.all())
}

// Invite makes a token that lets one node in.
func (n *Node) Invite(ctx context.Context, on string, o client.InviteOptions) (client.Invite, error) {
	role := bond.Role(cmp.Or(strings.ToLower(text.Unwrap(o.Role)), string(bond.RoleMember)))
	if !slices.Contains([]bond.Role{bond.RoleMember, bond.RoleProvider, bond.RoleDistributor}, role) {
		return client.Invite{}, fault.Invalid.Errorf("%q is not a role\nuse member, provider or distributor", o.Role)
	}
	denied, err := bond.ParsePermissions(o.Deny)
	if err != nil {
		return client.Invite{}, err
	}
	c, err := n.channel(on)
	if err != nil {
		return client.Invite{}, err
	}
	state, err := c.ledger.View().Channel()
	if err != nil {
		return client.Invite{}, err
	}
	life := min(defaultInviteLife, state.Settings.UnbondPeriod/2)
	if o.Expires != "" {
		if life, err = bond.ParseDuration(o.Expires); err != nil {
			return client.Invite{}, err
		}
	}
	if life <= 0 || life >= state.Settings.UnbondPeriod {
		return client.Invite{}, fault.Invalid.Errorf("an invite must last for more than no time, and less than the channel's unbond-period of %s", state.Settings.UnbondPeriod)
	}
	expires := n.now().Add(life).Truncate(time.Millisecond)
	token, err := c.desk.Invite(ctx, role, denied, (*bond.Credit)(o.Credit), expires)
	if err != nil {
		return client.Invite{}, err
	}
	return client.Invite{Token: token.String(), Role: string(role), Expires: expires.UTC()}, nil
}

// Join enters a channel, and returns once the invite's role is in force.
func (n *Node) Join(ctx context.Context, pasted string, observe Observer) (client.Channel, error) {
	token, err := admit.ParseToken(pasted)
	if err != nil {
		return client.Channel{}, err
	}
	if err := n.online(); err != nil {
		return client.Channel{}, err
	}
	membership, err := n.newcomer().Join(ctx, token)
	if err != nil {
		return client.Channel{}, err
	}
	return n.enter(ctx, membership, observe)
}

// Recover brings a restored account back into its channels through a provider.
func (n *Node) Recover(ctx context.Context, address string, observe Observer) (channels []client.Channel, _ error) {
	provider, err := parseAddress(address)
	if err != nil {
		return nil, err
	}
	if err := n.online(); err != nil {
		return nil, err
	}
	err = n.newcomer().Recover(ctx, provider, func(m admit.Membership) error {
		c, err := n.enter(ctx, m, observe)
		channels = append(channels, c)
		return err
	})
	return channels, err
}

func parseAddress(address string) (peer.AddrInfo, error) {
	node, err := peer.AddrInfoFromString(text.Unwrap(address))
	if err != nil || len(node.Addrs) == 0 {
		return peer.AddrInfo{}, fault.Invalid.Errorf("%q is not a node's address\nuse one that `surety status` shows there, such as /ip4/192.0.2.7/tcp/4747/p2p/12D3…", address)
	}
	return *node, nil
}

func (n *Node) newcomer() admit.Newcomer {
	return admit.Newcomer{Host: n.host, Account: n.keys.Account, Node: n.keys.Node, Validator: n.keys.Validator}
}

// follow returns the channel of a membership, which it adds if need be.
func (n *Node) follow(m admit.Membership) (*channel, error) {
	return n.form(func(all []*channel) (*channel, error) {
		if i := slices.IndexFunc(all, func(c *channel) bool { return c.id == m.Genesis.ID().String() }); i >= 0 {
			return all[i], nil
		}
		return n.addChannel(m)
	})
}

// enter starts to follow a channel whose ledger lists this node.
func (n *Node) enter(ctx context.Context, m admit.Membership, observe Observer) (client.Channel, error) {
	c, err := n.follow(m)
	if err == nil {
		err = awaitLedger(ctx, c, m.Joined, observe)
	}
	if err == nil {
		err = n.awaitRole(ctx, c, observe)
	}
	if err != nil {
		return client.Channel{}, err
	}
	return n.describe(c)
}

func (n *Node) awaitRole(ctx context.Context, c *channel, observe Observer) error {
	return await(ctx, c, observe, false, func() (string, error) {
		me, err := c.ledger.View().MemberByNode(n.id)
		if errors.Is(err, fault.NotFound) {
			return "", fault.Refused.Errorf("the ledger of %s does not list this node\nask the owner for a new invite", c.name)
		} else if err != nil || me.State != bond.StateCandidate {
			return "", err
		}
		return "this node is a candidate until two thirds of the providers approve it", nil
	})
}
