package chain

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
)

const (
	// Sync waits so long for the validators' answers, and then for the blocks that they speak of.
	answerPatience = 3 * time.Second
	syncPatience   = 5 * time.Second
	// After a wait in vain, Sync does not wait so again for warinessLasts, unless the cause
	// passes: it gives answers waryPatience, and takes no word from one whose block has not come.
	warinessLasts = 30 * time.Second
	waryPatience  = 500 * time.Millisecond
)

// syncs lets one Sync serve all who called before it began.
type syncs struct {
	turn       chan struct{} // guards the rest
	began      time.Time     // the last one that ran to its end
	unanswered time.Time     // when too few answered in time; zero once enough have
	owed       map[peer.ID]promise
}

// promise is a block that a validator spoke of, and that did not come.
type promise struct {
	height bond.Height
	broken time.Time
}

// Sync returns once View shows every block that was final anywhere when it was
// called, so that the caller can act on what another node has just done. Over
// two thirds of the power precommitted such a block, so any third knows of it.
//
// If too few validators answer, or the blocks do not come, it returns after some
// seconds all the same, and View shows what this node has.
func (c *Chain) Sync(ctx context.Context) {
	called := time.Now()
	select {
	case c.syncs.turn <- struct{}{}:
		defer func() { <-c.syncs.turn }()
	case <-ctx.Done():
		return
	}
	if c.syncs.began.After(called) || c.topics.Load() == nil || c.restoring() {
		return
	}
	began := time.Now()
	reached := c.poll(ctx)
	waiting, cancel := context.WithTimeout(ctx, syncPatience)
	defer cancel()
	for p, height := range reached {
		if c.WaitHeight(waiting, height) != nil && ctx.Err() == nil {
			c.syncs.owed[p] = promise{height, time.Now()}
		}
	}
	if ctx.Err() == nil {
		c.syncs.began = began
	}
}

// Permits is View's, for this node. A refusal stands only after a Sync.
func (c *Chain) Permits(ctx context.Context, p bond.Permission) error {
	if c.View().Permits(c.node, p) == nil {
		return nil
	}
	c.Sync(ctx)
	return c.View().Permits(c.node, p)
}

// poll asks the validators which block they may have made final, until a third of the power has answered.
func (c *Chain) poll(ctx context.Context) map[peer.ID]bond.Height {
	tip := c.tip.Load()
	maps.DeleteFunc(c.syncs.owed, func(_ peer.ID, p promise) bool {
		return p.height <= tip.head.Height || time.Since(p.broken) > warinessLasts
	})
	active, _ := bond.NewView(tip).Active() // a failing disk stops the ledger, with its reason
	powers := map[peer.ID]int64{}
	for _, m := range active {
		if _, owes := c.syncs.owed[m.Node]; !owes {
			powers[m.Node], _ = tip.power(m.Validator)
		}
	}
	reached := map[peer.ID]bond.Height{}
	var heard int64
	_, total := tip.power(c.self)
	hear := func(p peer.ID, height bond.Height) (enough bool) {
		reached[p], heard = height, heard+powers[p]
		return 3*heard >= total
	}
	if _, votes := powers[c.node]; votes && c.signer.free(tip.head.Height) && hear(c.node, c.signer.reached()) {
		return reached
	}
	delete(powers, c.node)

	patience, wary := answerPatience, time.Since(c.syncs.unanswered) < warinessLasts
	if wary {
		patience = waryPatience
	}
	asking, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	e := c.era.Load()
	c.survey(asking, c.net, slices.Collect(maps.Keys(powers)), func(a answer) bool {
		return a.in(e) && a.Height > 0 && hear(a.peer, max(a.Height, a.Voted))
	})
	if 3*heard >= total {
		c.syncs.unanswered = time.Time{}
	} else if asking.Err() != nil && ctx.Err() == nil && !wary {
		c.syncs.unanswered = time.Now()
	}
	return reached
}
