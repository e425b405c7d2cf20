package chain

import (
	"time"

	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/types"
)

const (
	// gatherFirst is how long a proposer waits for an acceptance, and gatherSecond
	// how long for another. Nearby holders store a small object in less.
	gatherFirst  = 40 * time.Millisecond
	gatherSecond = 10 * time.Millisecond
)

// gatherer is the mempool as a proposer sees it. A block with a commitment is
// followed at once by another, for its app hash. Left alone, that one would be
// empty, and the acceptances would wait for a third and a fourth.
type gatherer struct {
	mempool.Mempool
	chain    *Chain
	admitted *signal
}

func (g gatherer) ReapMaxBytesMaxGas(maxBytes, maxGas int64) types.Txs {
	if tip := g.chain.tip.Load(); tip.commits && g.Size() == 0 && g.await(1, gatherFirst) && len(tip.validators) > 1 {
		g.await(2, gatherSecond)
	}
	return g.Mempool.ReapMaxBytesMaxGas(maxBytes, maxGas)
}

// await reports whether the mempool came to have so many transactions in time.
func (g gatherer) await(txs int, limit time.Duration) bool {
	for late := time.After(limit); ; {
		admitted := g.admitted.wait()
		if g.Size() >= txs {
			return true
		}
		select {
		case <-admitted:
		case <-late:
			return false
		}
	}
}
