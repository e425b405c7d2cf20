package node

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/admit"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

// RecoverChannel begins a new era of a channel whose validators are lost, with
// this node as its one provider. The account must be the owner.
func (n *Node) RecoverChannel(ctx context.Context, on string, o client.RecoverOptions, observe Observer) (client.Recovery, error) {
	c, err := n.toRecover(ctx, on, o.From, observe)
	if err != nil {
		return client.Recovery{}, err
	}
	if _, err := c.ledger.View().MemberByNode(n.id); err != nil { // no one would answer it
		if err := c.desk.VisitAll(ctx); err != nil {
			return client.Recovery{}, err
		}
	}
	recovery, err := c.ledger.Recover(ctx, n.keys.Account, admit.Addrs(n.host), o.Force)
	if err != nil {
		return client.Recovery{}, err
	}
	described, err := n.describe(c)
	return client.Recovery{Token: admit.RecoveryToken{Channel: c.ledger.ID(), Recovery: recovery}.String(), Channel: described}, err
}

// toRecover returns the channel that is meant. Given a member's address, it
// first copies the ledger from there if this node has none.
func (n *Node) toRecover(ctx context.Context, on, from string, observe Observer) (*channel, error) {
	if err := n.online(); err != nil {
		return nil, err
	}
	if from == "" && len(n.all()) == 0 {
		return nil, fault.Invalid.Errorf("this node has no channel to recover\ngive --from and an address that `surety status` shows on any member that is left")
	} else if from == "" {
		return n.channel(on)
	}
	member, err := parseAddress(from)
	if err != nil {
		return nil, err
	}
	owned, err := n.newcomer().Visit(ctx, member)
	if err != nil {
		return nil, err
	}
	var names []string
	on = text.Unwrap(on)
	owned = slices.DeleteFunc(owned, func(m admit.Membership) bool {
		id := m.Genesis.ID().String()
		names = append(names, m.Genesis.Name+" ("+id[:8]+")")
		return on != "" && !strings.EqualFold(m.Genesis.Name, on) && (len(on) < minIDPrefix || !strings.HasPrefix(id, strings.ToLower(on)))
	})
	if len(owned) != 1 {
		return nil, fault.Invalid.Errorf("say which channel with --channel and its name or ID: %s", strings.Join(names, ", "))
	}
	c, err := n.follow(owned[0])
	if err != nil {
		return nil, err
	}
	if c.ledger.Head().Height == 0 {
		err = awaitLedger(ctx, c, owned[0].Joined, observe)
	}
	return c, err
}

// AcceptRecovery follows the owner's recovery of a channel, and returns once
// this node has the new era's ledger. With no token it takes the one on offer.
func (n *Node) AcceptRecovery(ctx context.Context, on, pasted string, force bool, observe Observer) (client.Channel, error) {
	var recovery chain.Recovery
	if pasted != "" {
		token, err := admit.ParseRecoveryToken(pasted)
		if err != nil {
			return client.Channel{}, err
		}
		on, recovery = token.Channel.String(), token.Recovery
	}
	c, err := n.channel(on)
	if err != nil {
		return client.Channel{}, err
	}
	if err := c.ledger.Accept(ctx, recovery, force); err != nil {
		return client.Channel{}, err
	}
	if err := awaitLedger(ctx, c, 0, observe); err != nil {
		return client.Channel{}, err
	}
	// A snapshot may be of the state just before the era's first block.
	caughtUp := func() (string, error) {
		if c.ledger.CaughtUp() {
			return "", nil
		}
		return "this node is still catching up with the ledger", nil
	}
	if err := await(ctx, c, observe, true, caughtUp); err != nil {
		return client.Channel{}, err
	}
	if err := n.awaitRole(ctx, c, observe); err != nil {
		return client.Channel{}, err
	}
	return n.describe(c)
}

// awaitLedger returns once the node has a copy of the ledger, up to this height.
func awaitLedger(ctx context.Context, c *channel, height bond.Height, observe Observer) error {
	return await(ctx, c, observe, true, func() (string, error) {
		if !c.copying() && c.ledger.Head().Height >= height {
			return "", nil
		}
		return strings.Join(append([]string{"this node is still copying the ledger"}, c.ledger.Warnings()...), "\n"), nil
	})
}

// await returns once pending names nothing more to wait for, or after joinStall.
// If patient, that time begins anew whenever the ledger moves.
func await(ctx context.Context, c *channel, observe Observer, patient bool, pending func() (string, error)) error {
	stall := time.NewTimer(joinStall)
	defer stall.Stop()
	for slow := time.After(5 * time.Second); ; {
		changed := c.ledger.Changed()
		waiting, err := pending()
		if waiting == "" || err != nil {
			return err
		}
		select {
		case <-changed:
			if patient {
				stall.Reset(joinStall)
			}
		case <-slow:
			waiting, _ = pending()
			if waiting != "" {
				observe.notice("%s", waiting)
			}
		case <-stall.C:
			return fault.Unavailable.Errorf("in channel %s, %s\nit goes on by itself: see `surety status`", c.name, waiting)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
