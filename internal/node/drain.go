package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// drainPoll is the least time between two looks at a drain.
	drainPoll = 200 * time.Millisecond
	// stalledAfter is how long a drain gets nowhere before the user hears why.
	stalledAfter = 5 * time.Second
)

// The states of a drain.
const (
	staying  = "staying"
	draining = "draining"
	left     = "left"
)

// Drain has this provider's bags placed elsewhere, and waits until it has left.
func (n *Node) Drain(ctx context.Context, on string, o client.DrainOptions, observe Observer) (client.Drain, error) {
	c, err := n.member(on)
	if err != nil {
		return client.Drain{}, err
	}
	me, err := c.ledger.View().Member(n.account)
	if err != nil {
		return client.Drain{}, err
	}
	drain := bond.Drain{Leaving: bond.LeavingWhole}
	if o.Force {
		drain.Leaving = bond.LeavingShort
	}
	// Given again, the command goes on waiting, or finds that the wait is over.
	if !hasLeft(me) && me.Leaving < drain.Leaving {
		if err := c.ledger.Submit(ctx, n.keys.Account, drain); err != nil {
			return client.Drain{}, err
		}
	}
	if o.NoWait {
		return n.describeDrain(c.ledger.View())
	}
	return n.awaitLeaving(ctx, c, observe)
}

// CancelDrain keeps this provider in service.
func (n *Node) CancelDrain(ctx context.Context, on string) (client.Drain, error) {
	c, err := n.member(on)
	if err != nil {
		return client.Drain{}, err
	}
	if err := c.ledger.Submit(ctx, n.keys.Account, bond.Drain{Leaving: bond.Staying}); err != nil {
		return client.Drain{}, err
	}
	return n.describeDrain(c.ledger.View())
}

// hasLeft reports whether m is a former provider with no bond in force.
func hasLeft(m bond.Member) bool {
	return m.Served && m.Role == bond.RoleMember && m.State == bond.StateMember && m.Bond == 0
}

func (n *Node) describeDrain(view bond.View) (client.Drain, error) {
	me, err := view.Member(n.account)
	d := client.Drain{State: staying}
	switch {
	case err != nil:
		return d, err
	case hasLeft(me):
		if d.State, d.Unbonding = left, uint64(me.Unbonding); me.Unbonding > 0 {
			d.Unlocks = new(me.Unlocks.Time.Std())
		}
	case me.Leaving != bond.Staying:
		d.State = draining
	case me.State != bond.StateActive && me.State != bond.StateCandidate:
		return d, fault.Refused.Errorf("the drain has ended, for this node is no active provider any more: its state is %s\nsee `surety members log`", me.State)
	}
	for c, err := range view.KeptBy(n.id, 0) {
		if err != nil {
			return d, err
		}
		d.Objects, d.Size = d.Objects+1, d.Size+c.Object.Size
	}
	return d, nil
}

func (n *Node) awaitLeaving(ctx context.Context, c *channel, observe Observer) (client.Drain, error) {
	var (
		most, last int64
		movedAt    time.Time
		told       string
	)
	for {
		began := time.Now()
		d, err := n.describeDrain(c.ledger.View())
		pause := max(drainPoll, 4*time.Since(began)) // counting many objects must not slow their copying
		switch {
		case err != nil || d.State == left:
			return d, err
		case d.State == staying:
			return d, errors.New("the drain was cancelled, and this node stays a provider")
		case movedAt.IsZero():
			observe.notice("draining: %s to hand over; the node goes on with that if you stop waiting", english.Plural(int(d.Objects), "object", ""))
			movedAt = time.Now()
		case d.Objects != last:
			movedAt = time.Now()
		case time.Since(movedAt) > stalledAfter:
			if why := n.drainObstacle(ctx, c); why.Error() != told {
				told = why.Error()
				observe.notice("waiting, with %s left: %s", english.Plural(int(d.Objects), "object", ""), told)
			}
			movedAt = time.Now()
		}
		most, last = max(most, d.Objects), d.Objects
		if observe.count("draining", most-last, most); !stream.Sleep(ctx, pause) {
			return d, ctx.Err()
		}
	}
}

// drainObstacle returns what keeps this provider from leaving now.
func (n *Node) drainObstacle(ctx context.Context, c *channel) error {
	if err := n.neededCopy(ctx, c); err != nil {
		return err
	}
	if err := n.mayLeave(ctx, c); err != nil {
		return err
	}
	return errors.New("the ledger has yet to confirm that this node leaves; see `surety status`")
}

// neededCopy explains why this node must keep the oldest of its objects.
func (n *Node) neededCopy(ctx context.Context, ch *channel) error {
	view := ch.ledger.View()
	for c, err := range view.KeptBy(n.id, 0) {
		if err != nil {
			return err
		}
		bag, err := view.Bag(c.Bag)
		if err == nil {
			bag, err = view.Placed(c, bag)
		}
		lacking := slices.DeleteFunc(slices.Clone(bag.Holders), func(p peer.ID) bool { return slices.Contains(c.Accepted, p) })
		switch {
		case err != nil:
			return err
		case slices.Contains(c.Withheld, n.id) && len(c.Accepted) == 0:
			return fmt.Errorf("this node withholds the last copy of %s; take it off with `surety blacklist rm`, or destroy it with `surety blacklist erase`", c.Object.CID)
		case len(lacking) > 0 && slices.Contains(c.Accepted, n.id) && isListed(ch.peering.Lists().Check(ctx, c.Object.CID, c.Object.CID, true)):
			return fmt.Errorf("no provider may copy %s, for the channel's blacklist; have its owner remove it, or give this copy up with `surety blacklist add` and `surety blacklist erase`", c.Object.CID)
		case slices.Contains(bag.Holders, n.id):
			return fmt.Errorf("no other provider takes bag %s; see `surety bucket ls`", bagLabel(bag))
		case len(lacking) > 0:
			return fmt.Errorf("%s has yet to be copied by %s", c.Object.CID, strings.Join(withNodes(nil, lacking...), " and "))
		case len(bag.Holders) < bag.Copies:
			return tooFewTakers(c, bag, n.id)
		default:
			return fmt.Errorf("%s have yet to confirm their copies of %s", strings.Join(withNodes(nil, bag.Holders...), " and "), c.Object.CID)
		}
	}
	return nil
}

// tooFewTakers explains why c, placed as in bag, would lack copies without the leaver.
func tooFewTakers(c bond.Commitment, bag bond.Bag, leaver peer.ID) error {
	const remedy = "let another join, or leave fewer with `surety drain --force`"
	if decliners := slices.DeleteFunc(slices.Clone(c.Declined), func(p peer.ID) bool { return p == leaver }); len(decliners) > 0 {
		return fmt.Errorf("%s is to have %d copies and can have %d, for it is declined by %s; see `surety blacklist`, %s",
			c.Object.URI(c.Label), bag.Copies, len(bag.Holders), strings.Join(withNodes(nil, decliners...), " and "), remedy)
	}
	return fmt.Errorf("bag %s is to have %d copies, and only %d other providers take it; %s", bagLabel(bag), bag.Copies, len(bag.Holders), remedy)
}

// mayLeave returns nil once the others have all of this provider's objects and feeds.
func (n *Node) mayLeave(ctx context.Context, c *channel) error {
	if err := c.ledger.View().Drained(n.account); err != nil {
		return err
	}
	return c.feeds.HandedOver(ctx)
}

// leaveWhenDrained finishes any drain of this node's, whether or not a command waits for it.
func (n *Node) leaveWhenDrained(ctx context.Context, c *channel) error {
	for ctx.Err() == nil {
		changed := c.ledger.Changed()
		if me, err := c.ledger.View().MemberByNode(n.id); err != nil || me.Leaving == bond.Staying {
			select {
			case <-changed:
			case <-ctx.Done():
			}
			continue
		}
		if n.mayLeave(ctx, c) == nil {
			if err := c.ledger.Submit(ctx, n.keys.Account, bond.Leave{}); err == nil {
				n.log.Info("drained, and no longer a provider", "channel", c.name)
			} else if ctx.Err() == nil {
				n.log.Warn("drained, but cannot leave yet", "channel", c.name, "err", err)
			}
		}
		stream.Sleep(ctx, 2*drainPoll)
	}
	return nil
}
