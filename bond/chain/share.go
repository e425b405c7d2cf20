package chain

import (
	"sync"

	"github.com/surety-store/surety/bond"
)

// shares keeps one account from filling the mempool. Each may have as many
// transactions there as an honest node has in flight.
type shares struct {
	mu      sync.Mutex
	waiting map[bond.Account]map[bond.TxID]bool
}

// take reports whether tx has a place, and keeps it until release or clear.
func (s *shares) take(tx bond.Tx) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	own := s.waiting[tx.Signer()]
	if len(own) >= maxInFlight {
		return own[tx.ID()]
	}
	if s.waiting == nil {
		s.waiting = map[bond.Account]map[bond.TxID]bool{}
	}
	if own == nil {
		own = map[bond.TxID]bool{}
		s.waiting[tx.Signer()] = own
	}
	own[tx.ID()] = true
	return true
}

func (s *shares) release(tx bond.Tx) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if delete(s.waiting[tx.Signer()], tx.ID()); len(s.waiting[tx.Signer()]) == 0 {
		delete(s.waiting, tx.Signer())
	}
}

// clear comes after each block, when the mempool checks anew all that it keeps.
func (s *shares) clear() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waiting = nil
}
