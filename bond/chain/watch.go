package chain

import (
	"context"
	"sync"

	"github.com/surety-store/surety/bond"
)

// watchQueue is how many updates a watcher may leave unread before it misses some.
const watchQueue = 256

// Update is what happened in one block. Events is shared: do not change it.
type Update struct {
	Height bond.Height
	Events []bond.Event
	Gap    bool // updates were dropped around this one, or a snapshot skipped them: read the state anew
}

// Watch delivers the blocks that have events, in order, from now on. It never
// holds up consensus. The channel is closed when ctx ends.
func (c *Chain) Watch(ctx context.Context) <-chan Update { return c.watchers.add(ctx) }

type watchers struct {
	mu     sync.Mutex
	missed map[chan Update]bool
}

func (w *watchers) add(ctx context.Context) <-chan Update {
	ch := make(chan Update, watchQueue)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.missed == nil {
		w.missed = map[chan Update]bool{}
	}
	w.missed[ch] = false
	context.AfterFunc(ctx, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.missed, ch)
		close(ch)
	})
	return ch
}

// send never blocks. The update that fills a queue is marked as a gap too, so
// that its reader learns of those dropped after it even if no other follows.
func (w *watchers) send(u Update) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for ch, missed := range w.missed {
		room := cap(ch) - len(ch)
		w.missed[ch] = room == 0
		if room > 0 {
			ch <- Update{u.Height, u.Events, u.Gap || missed || room == 1}
		}
	}
}

// signal wakes all who wait for it. The zero value is ready.
type signal struct {
	mu sync.Mutex
	ch chan struct{}
}

// wait returns a channel that the next fire closes.
func (s *signal) wait() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch == nil {
		s.ch = make(chan struct{})
	}
	return s.ch
}

func (s *signal) fire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}
