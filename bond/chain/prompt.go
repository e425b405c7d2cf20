package chain

import (
	"github.com/cometbft/cometbft/mempool"

	"github.com/surety-store/surety/bond"
)

// staleAfter is an age that the head of a running ledger never has. A block's
// time is when the one before was signed, so two intervals are usual.
const staleAfter = 3 * emptyBlockInterval

// prompter tells consensus when to make a block: when the mempool has
// transactions, and at a start after a long stop. It takes two blocks to bring
// ledger time up to the present, and until then invites are judged by a stale one.
type prompter struct {
	chain   *Chain
	mempool mempool.Mempool
	prompt  chan struct{}
	left    int // prompts; bounded, since this machine's clock may be wrong
	last    bond.Height
}

func newPrompter(c *Chain, m mempool.Mempool) *prompter {
	return &prompter{chain: c, mempool: m, prompt: make(chan struct{}, 1), left: 2}
}

// TxsAvailable is called by the consensus goroutine each time that it waits.
func (p *prompter) TxsAvailable() <-chan struct{} {
	if head := p.chain.tip.Load().head; p.left > 0 && head.Height != p.last && len(p.prompt) == 0 {
		p.left, p.last = p.left-1, head.Height
		if p.chain.cfg.Clock().Sub(head.Time.Std()) > staleAfter {
			p.prompt <- struct{}{}
		}
	}
	if len(p.prompt) > 0 {
		return p.prompt
	}
	return p.mempool.TxsAvailable()
}
