package chain

import (
	"sync"

	"github.com/surety-store/surety/bond"
)

// parsedBytes is how many bytes of transactions one generation of parsedTxs takes: a block's.
const parsedBytes = maxBlockBytes

// parsedTxs remembers the latest commitments and acceptances, which are most of
// a busy ledger, by their bytes. Gossip, the mempool and the block each see one,
// and its signature is checked once. The zero value is ready.
type parsedTxs struct {
	mu         sync.Mutex
	young, old map[string]bond.Tx
	bytes      int // of young
}

// parse is bond.ParseTx, always for the same channel.
func (p *parsedTxs) parse(id bond.ChannelID, raw []byte) (bond.Tx, error) {
	if tx, ok := p.find(raw); ok {
		return tx, nil
	}
	tx, err := bond.ParseTx(id, raw)
	switch tx.Action().(type) {
	case bond.Commit, bond.Accept:
		p.keep(tx)
	}
	return tx, err
}

func (p *parsedTxs) find(raw []byte) (tx bond.Tx, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if tx, ok = p.young[string(raw)]; !ok {
		tx, ok = p.old[string(raw)]
	}
	return tx, ok
}

func (p *parsedTxs) keep(tx bond.Tx) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.young == nil || p.bytes > parsedBytes {
		p.young, p.old, p.bytes = map[string]bond.Tx{}, p.young, 0
	}
	p.young[string(tx.Bytes())] = tx
	p.bytes += len(tx.Bytes())
}
