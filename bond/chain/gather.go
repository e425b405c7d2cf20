package chain

import (
	"time"

	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/types"

	"github.com/surety-store/surety/bond"
)

const (
	// gatherFirst is how long a proposer waits for an acceptance, and gatherRest how
	// long for the others of gatherTxs. Nearby holders store a small object in less.
	gatherFirst = 75 * time.Millisecond
	gatherRest  = 10 * time.Millisecond
	gatherTxs   = 3
	// After a block with busyUploads commitments and acceptances, a proposer waits
	// busyRest times as long as that took to apply, and longestBusyRest at most.
	busyUploads     = 16
	busyRest        = 4
	longestBusyRest = 150 * time.Millisecond
)

// traffic is what a block had of uploads, and how long this node took to apply it.
type traffic struct {
	committed, accepted int
	took                time.Duration
}

func trafficOf(events []bond.Event, took time.Duration) traffic {
	t := traffic{took: took}
	for _, e := range events {
		switch e.Kind {
		case bond.Committed:
			t.committed++
		case bond.Accepted:
			t.accepted++
		}
	}
	return t
}

// gatherer is the mempool as a proposer sees it: it waits a moment where that
// saves blocks, which cost every node much the same however full they are.
type gatherer struct {
	mempool.Mempool
	chain    *Chain
	admitted *signal
}

func (g gatherer) ReapMaxBytesMaxGas(maxBytes, maxGas int64) types.Txs {
	switch tip := g.chain.tip.Load(); {
	case tip.traffic.committed+tip.traffic.accepted >= busyUploads:
		time.Sleep(min(busyRest*tip.traffic.took, longestBusyRest))
	case tip.traffic.committed > 0 && g.Size() == 0:
		// This block is due for the app hash. Were it empty, the acceptances would wait for another.
		if g.await(1, gatherFirst) {
			g.await(min(gatherTxs, len(tip.validators)), gatherRest)
		}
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
