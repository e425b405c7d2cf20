package chain

import (
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
)

// slots bounds a kind of work for peers, so that no one of them can take it all.
type slots struct {
	most, each int

	mu    sync.Mutex
	taken int
	held  map[peer.ID]int
}

func newSlots(most, each int) *slots { return &slots{most: most, each: each, held: map[peer.ID]int{}} }

// take reports whether p has got a slot, which it keeps until release.
func (s *slots) take(p peer.ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.taken == s.most || s.held[p] == s.each {
		return false
	}
	s.taken++
	s.held[p]++
	return true
}

func (s *slots) release(p peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.taken--
	if s.held[p]--; s.held[p] == 0 {
		delete(s.held, p)
	}
}
