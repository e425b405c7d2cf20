package cas

import (
	"context"
	"sync"

	"github.com/ipfs/go-cid"
)

// backlog is a queue of blocks to work on, which ends when it is empty and
// nothing is left that could add to it.
type backlog struct {
	mu       sync.Mutex
	changed  sync.Cond
	queue    []cid.Cid
	expected int
}

func (b *backlog) init() { b.changed.L = &b.mu }

func (b *backlog) change(fn func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if fn(); len(b.queue) > 0 || b.expected == 0 {
		b.changed.Broadcast()
	}
}

func (b *backlog) add(id cid.Cid) { b.change(func() { b.queue = append(b.queue, id) }) }

// expect announces work that may add to the queue. It must be matched by done,
// also if the work fails.
func (b *backlog) expect() { b.change(func() { b.expected++ }) }

func (b *backlog) done() { b.change(func() { b.expected-- }) }

func (b *backlog) take() (cid.Cid, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for len(b.queue) == 0 {
		if b.expected == 0 {
			return cid.Undef, false
		}
		b.changed.Wait()
	}
	id := b.queue[0]
	b.queue = b.queue[1:]
	return id, true
}

// serve calls fn for blocks of the queue until that ends.
func (b *backlog) serve(ctx context.Context, fn func(cid.Cid) error) error {
	for id, ok := b.take(); ok && ctx.Err() == nil; id, ok = b.take() {
		if err := fn(id); err != nil {
			return err
		}
	}
	return ctx.Err()
}
