package node

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

// haltAfter is how long the ledger may make no block while it has work to do.
const haltAfter = 20 * time.Second

// Sync brings the ledgers of the channels that the user means up to date, as
// far as their providers answer. The user may be acting on what another node has just done.
func (n *Node) Sync(ctx context.Context, on string) {
	channels, err := n.matching(on)
	if err != nil || n.online() != nil {
		return // the request that follows says why
	}
	var syncing sync.WaitGroup
	for _, c := range channels {
		syncing.Go(func() { c.ledger.Sync(ctx) })
	}
	syncing.Wait()
}

// await returns once the ledger has finished work that takes it several blocks.
func (c *channel) await(ctx context.Context, finished func(bond.View) (bool, error)) error {
	for {
		changed := c.ledger.Changed()
		if done, err := finished(c.ledger.View()); done || err != nil {
			return err
		}
		select {
		case <-changed:
		case <-time.After(haltAfter):
			return fault.Unavailable.Errorf("the change is on the ledger, which has made no block for %s; it is carried out when the ledger goes on\nsee `surety status`", haltAfter)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// awaitChore returns once the move or deletion that takes so many objects out
// of a bag is done. The bag is as it was before that was submitted.
func (c *channel) awaitChore(ctx context.Context, from bond.Bag, objects int64, phase string, observe Observer) error {
	var chore uint64
	return c.await(ctx, func(view bond.View) (bool, error) {
		now, err := view.Bag(from.ID)
		if errors.Is(err, fault.NotFound) {
			return true, nil
		} else if err != nil || now.Chore == 0 || chore != 0 && now.Chore != chore {
			return true, err
		}
		chore = now.Chore
		observe.count(phase, min(max(from.Used.Objects-now.Used.Objects, 0), objects), objects)
		return false, nil
	})
}

// awaitPlacement returns once every bag has been placed.
func (c *channel) awaitPlacement(ctx context.Context) error {
	return c.await(ctx, func(view bond.View) (bool, error) {
		placing, err := view.Placing()
		return !placing, err
	})
}

// count tells the progress of a phase that goes object by object.
func (o Observer) count(phase string, done, total int64) {
	o(client.Event{Phase: phase, Done: done, Total: total, Unit: "objects"})
}
