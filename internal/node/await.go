package node

import (
	"context"
	"errors"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// newsGrace is the time for a block that another node has to reach this one.
	newsGrace = 500 * time.Millisecond
	// haltAfter is how long the ledger may make no block while it has work to do.
	haltAfter = 20 * time.Second
)

// consult runs a query of the ledger. The user may be acting on what another
// node has just done, so "not found" and "refused" stand only after newsGrace.
func consult[T any](ctx context.Context, c *channel, query func(bond.View) (T, error)) (T, error) {
	grace := time.After(newsGrace)
	for {
		changed := c.ledger.Changed()
		result, err := query(c.ledger.View())
		if kind := fault.Of(err); kind != fault.NotFound && kind != fault.Refused {
			return result, err
		}
		select {
		case <-changed:
		case <-grace:
			return result, err
		case <-ctx.Done():
			return result, err
		}
	}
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
