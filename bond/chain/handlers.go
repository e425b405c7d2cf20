package chain

import (
	"context"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
)

// handlers tracks inbound streams, which the channel may go on delivering
// after the ledger has stopped.
type handlers struct {
	mu     sync.Mutex
	closed bool
	active sync.WaitGroup
}

// wrap returns a handler that calls fn, and resets the stream when ctx ends.
func (h *handlers) wrap(ctx context.Context, fn func(context.Context, network.Stream)) func(network.Stream) {
	return func(s network.Stream) {
		if !h.enter() {
			_ = s.Reset()
			return
		}
		defer h.active.Done()
		defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
		fn(ctx, s)
	}
}

func (h *handlers) enter() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.closed {
		h.active.Add(1)
	}
	return !h.closed
}

// close turns new streams away and waits for the others.
func (h *handlers) close() {
	h.mu.Lock()
	h.closed = true
	h.mu.Unlock()
	h.active.Wait()
}
