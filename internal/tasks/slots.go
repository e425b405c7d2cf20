package tasks

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/surety-store/surety/internal/fault"
)

const (
	// maxAsking bounds one node's open requests on a channel. It is below the
	// number of streams that a server takes from one peer.
	maxAsking = 120
	// maxAskingOne leaves room beside one busy function, for those that it calls too.
	maxAskingOne = 100
	// maxWaiting bounds the requests that wait for a slot. It is above what the kachery API lets in.
	maxWaiting = 8192
)

// slots lets requests out in the order of their coming. The zero value is ready.
type slots struct {
	mu      sync.Mutex
	open    int
	each    map[string]int // of the open requests, by function
	waiting []*waiter
}

type waiter struct {
	function string
	turn     chan struct{} // closed once it has a slot
}

// take waits for a slot, and tells notice if it has to.
func (s *slots) take(ctx context.Context, function string, notice func(string)) (release func(), _ error) {
	w := &waiter{function, make(chan struct{})}
	s.mu.Lock()
	ahead := len(s.waiting)
	admitted := s.admit(w)
	if !admitted && ahead < maxWaiting {
		s.waiting = append(s.waiting, w)
	}
	open := s.open
	s.mu.Unlock()
	if !admitted && ahead >= maxWaiting {
		return nil, fault.Unavailable.Errorf("%d tasks wait on this node already, which is its limit\nrun fewer at once", maxWaiting)
	} else if !admitted {
		notice(fmt.Sprintf("waiting for a turn: this node has %d tasks under way", open))
	}
	select {
	case <-w.turn:
		return func() { s.leave(w) }, nil
	case <-ctx.Done():
		s.leave(w)
		return nil, context.Cause(ctx)
	}
}

func (s *slots) admit(w *waiter) bool {
	if s.open == maxAsking || s.each[w.function] == maxAskingOne {
		return false
	}
	if s.each == nil {
		s.each = map[string]int{}
	}
	s.open++
	s.each[w.function]++
	close(w.turn)
	return true
}

// leave gives up w's slot, or its place in the queue.
func (s *slots) leave(w *waiter) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.Index(s.waiting, w); i >= 0 {
		s.waiting = slices.Delete(s.waiting, i, i+1)
		return
	}
	s.open--
	if s.each[w.function]--; s.each[w.function] == 0 {
		delete(s.each, w.function)
	}
	s.waiting = slices.DeleteFunc(s.waiting, s.admit)
}
