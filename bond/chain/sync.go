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
	// passOverFor is how long Sync leaves out a validator that made it wait in vain.
	passOverFor = 30 * time.Second
)

// syncs lets one Sync serve all who called before it began.
type syncs struct {
	turn       chan struct{} // guards the rest
	began      time.Time     // the last one that ran to its end
	passedOver map[peer.ID]time.Time
}

// Sync returns once View shows every block that was final anywhere when it was
// called, so that the caller can act on what another node has just done. Over
// two thirds of the power precommitted such a block, so any third knows of it.
//
// If too few validators answer, or the blocks do not come, it returns within
// eight seconds all the same, and View shows what this node has.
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
	reached, vain := c.poll(ctx)
	waiting, cancel := context.WithTimeout(ctx, syncPatience)
	defer cancel()
	for p, height := range reached {
		if c.WaitHeight(waiting, height) != nil {
			vain = append(vain, p)
		}
	}
	if ctx.Err() != nil {
		return
	}
	c.syncs.began = began
	for _, p := range vain {
		c.syncs.passedOver[p] = time.Now()
	}
}

// poll asks the validators which block they may have made final, until a third
// of the power has answered. If the time runs out, it names those that have not.
func (c *Chain) poll(ctx context.Context) (reached map[peer.ID]bond.Height, silent []peer.ID) {
	maps.DeleteFunc(c.syncs.passedOver, func(_ peer.ID, at time.Time) bool { return time.Since(at) > passOverFor })
	tip := c.tip.Load()
	active, _ := bond.NewView(tip).Active() // a failing disk stops the ledger, with its reason
	unheard := map[peer.ID]int64{}
	for _, m := range active {
		if _, out := c.syncs.passedOver[m.Node]; !out {
			unheard[m.Node], _ = tip.power(m.Validator)
		}
	}
	reached = map[peer.ID]bond.Height{}
	var heard int64
	_, total := tip.power(c.self)
	hear := func(p peer.ID, height bond.Height) (enough bool) {
		reached[p], heard = height, heard+unheard[p]
		delete(unheard, p)
		return 3*heard >= total
	}
	if _, votes := unheard[c.node]; votes && c.signer.free(tip.head.Height) && hear(c.node, c.signer.reached()) {
		return reached, nil
	}
	delete(unheard, c.node)

	ctx, cancel := context.WithTimeout(ctx, answerPatience)
	defer cancel()
	e := c.era.Load()
	c.survey(ctx, c.net, slices.Collect(maps.Keys(unheard)), func(a answer) bool {
		return a.in(e) && hear(a.peer, max(a.Height, a.Voted))
	})
	if ctx.Err() != nil {
		silent = slices.Collect(maps.Keys(unheard))
	}
	return reached, silent
}
