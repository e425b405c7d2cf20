package chain

import (
	"sync"

	"github.com/surety-store/surety/bond"
)

// shareBytes is what two blocks hold.
const shareBytes = 1 << 20

// shares keeps one account from filling the mempool. Each may have as many
// transactions there as an honest node has in flight, up to shareBytes.
type shares struct {
	mu      sync.Mutex
	waiting map[bond.Account]*share
}

type share struct {
	txs   map[bond.TxID]bool
	bytes int
}

// take reports whether tx has a place, and keeps it until release or clear.
func (s *shares) take(tx bond.Tx) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.waiting == nil {
		s.waiting = map[bond.Account]*share{}
	}
	own := s.waiting[tx.Signer()]
	if own == nil {
		own = &share{txs: map[bond.TxID]bool{}}
		s.waiting[tx.Signer()] = own
	}
	if !own.txs[tx.ID()] && len(own.txs) < maxInFlight && own.bytes+len(tx.Bytes()) <= shareBytes {
		own.txs[tx.ID()] = true
		own.bytes += len(tx.Bytes())
	}
	return own.txs[tx.ID()]
}

func (s *shares) has(tx bond.Tx) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	own := s.waiting[tx.Signer()]
	return own != nil && own.txs[tx.ID()]
}

func (s *shares) release(tx bond.Tx) {
	s.mu.Lock()
	defer s.mu.Unlock()
	own := s.waiting[tx.Signer()]
	if own == nil || !own.txs[tx.ID()] {
		return
	}
	own.bytes -= len(tx.Bytes())
	if delete(own.txs, tx.ID()); len(own.txs) == 0 {
		delete(s.waiting, tx.Signer())
	}
}

// clear comes after each block, when the mempool counts anew all that it keeps.
func (s *shares) clear() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waiting = nil
}
