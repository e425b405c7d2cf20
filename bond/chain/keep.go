package chain

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/p2p"
)

const (
	// farBehind is the gap from which a snapshot is quicker than the blocks.
	farBehind = 1000
	// surveyEvery is how often a node that lacks links or blocks looks around.
	surveyEvery = 5 * time.Second
	// The wait between tries for a snapshot doubles from firstRetry to lastRetry.
	firstRetry = 50 * time.Millisecond
	lastRetry  = 2 * time.Second
)

// keep fetches a snapshot whenever blocks cannot bring this node up to date,
// and learns of recoveries on the way.
func (c *Chain) keep(ctx context.Context, net *p2p.Channel) {
	shunned := map[peer.ID]time.Time{} // until when
	for retry, asked := firstRetry, false; ctx.Err() == nil; {
		nudged, pause := c.nudged.wait(), surveyEvery
		if asked || c.restoring() || !c.settled.Load() || c.stalled() {
			if c.catchUp(ctx, net, shunned, asked || !c.CaughtUp() || c.stalled()) || !c.restoring() {
				retry = firstRetry
			} else {
				pause, retry = retry, min(2*retry, lastRetry)
			}
		}
		if err := c.dropRetired(false); err != nil {
			c.cfg.Log.Warn("delete an old copy of the ledger", "err", err)
		}
		select {
		case <-nudged:
			asked = true
		case <-time.After(pause):
			asked = false
		case <-ctx.Done():
		}
	}
}

// catchUp reports whether it restored a snapshot. A node that has a copy takes one only if lagging.
func (c *Chain) catchUp(ctx context.Context, net *p2p.Channel, shunned map[peer.ID]time.Time, lagging bool) bool {
	e := c.era.Load()
	useful := func(a answer) bool {
		tip := c.tip.Load()
		switch head := tip.head.Height; {
		case !a.in(e) || a.Height == 0 || time.Now().Before(shunned[a.peer]):
			return false
		case !tip.in(e):
			return true
		default:
			return lagging && (a.Height > head+farBehind || a.Base > head+1)
		}
	}
	// A survey outlasts a change of era by seconds if a peer is down.
	asking, cancel := context.WithCancel(ctx)
	defer cancel()
	go func(entered <-chan struct{}) {
		select {
		case <-entered:
			cancel()
		case <-asking.Done():
		}
	}(c.entered.wait())
	sources := slices.DeleteFunc(c.survey(asking, net, c.acquaintances(net, false), useful), func(a answer) bool { return !useful(a) })

	// Hubs come first, as they have bonds at stake.
	hubs := net.Hubs()
	for _, hub := range []bool{true, false} {
		for _, a := range sources {
			if slices.Contains(hubs, a.peer) != hub || !useful(a) || asking.Err() != nil {
				continue
			}
			err := c.restoreFrom(asking, net, a.peer)
			if err == nil {
				c.setback.Store(nil)
				return true
			}
			c.cfg.Log.Debug("fetch a snapshot", "peer", a.peer, "err", err)
			c.setback.Store(new(fmt.Sprintf("node %s: %v", a.peer, err)))
			if errors.Is(err, fault.Corrupt) {
				shunned[a.peer] = time.Now().Add(doubtFor)
			}
		}
	}
	return false
}

// Warnings returns what the operator should know of the ledger, and do.
func (c *Chain) Warnings() (warnings []string) {
	tip := c.tip.Load()
	if offer := c.offer(); offer != nil {
		warnings = append(warnings, fmt.Sprintf("the owner recovered the ledger from block %d at %s: follow it with `surety channel recover --accept`",
			offer.start().Height, offer.Time.Std().UTC().Format(time.RFC3339)))
	}
	if c.restoring() {
		warning := "this node is copying the ledger, for which another member must be running and in reach"
		if setback := c.setback.Load(); setback != nil {
			warning += "; the last try failed at " + *setback
		}
		return append(warnings, warning)
	}
	if tip.decides(c.self) && (!c.signer.free(tip.head.Height) || c.stalled()) {
		warnings = append(warnings, fmt.Sprintf("the ledger needs this node's vote, but by %q it may have voted already on a block that it has lost: "+
			"unless another member has that block, the owner must run `surety channel recover`", c.signer.path))
	}
	return warnings
}
