package p2p

import (
	"context"
	"sync"
	"time"
)

// tasks is the work that ends when its owner closes. Unlike with a bare
// WaitGroup, callers may race with the closing.
type tasks struct {
	ctx  context.Context
	stop context.CancelFunc
	mu   sync.Mutex
	wg   sync.WaitGroup
}

func newTasks() *tasks {
	ctx, stop := context.WithCancel(context.Background())
	return &tasks{ctx: ctx, stop: stop}
}

// enter reports whether work may start. If so, the caller must call leave.
func (t *tasks) enter() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() != nil {
		return false
	}
	t.wg.Add(1)
	return true
}

func (t *tasks) leave() { t.wg.Done() }

// spawn runs fn on a goroutine, and reports whether it did.
func (t *tasks) spawn(fn func()) bool {
	if !t.enter() {
		return false
	}
	go func() {
		defer t.leave()
		fn()
	}()
	return true
}

// within returns a context that also ends when the tasks are cancelled.
func (t *tasks) within(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	unlink := context.AfterFunc(t.ctx, cancel)
	return ctx, func() { unlink(); cancel() }
}

func (t *tasks) cancel() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stop()
}

// wait must follow cancel.
func (t *tasks) wait() { t.wg.Wait() }

// signal wakes one waiter. Signals sent while it is busy merge into one.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
