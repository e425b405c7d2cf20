package stream

import (
	"context"
	"sync/atomic"

	"golang.org/x/sync/semaphore"
)

const (
	// memoryPerPeer bounds the large messages of one peer that a service works on. More wait their turn.
	memoryPerPeer = 32 << 20
	// smallMessage is the most that never waits.
	smallMessage = 64 << 10
)

// lease is a handler's part of its peer's memory. The zero lease has no limit.
type lease struct {
	ctx    context.Context
	memory *semaphore.Weighted
	held   atomic.Int64
}

// renew gives up the last message's memory, and waits for that of the next.
func (l *lease) renew(size int) error {
	if l.end(); l.memory == nil || size <= smallMessage {
		return nil
	}
	ctx, cancel := context.WithTimeout(l.ctx, defaultTimeout)
	defer cancel()
	err := l.memory.Acquire(ctx, int64(size))
	if err == nil {
		l.held.Store(int64(size))
	}
	return err
}

func (l *lease) end() {
	if held := l.held.Swap(0); held > 0 {
		l.memory.Release(held)
	}
}
