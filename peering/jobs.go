package peering

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/ipfs/go-cid"
)

// jobs is the work in progress, by object.
type jobs struct {
	mu     sync.Mutex
	active map[cid.Cid]*job
}

// job is the work on one object, which uploads, copying and freeing share.
type job struct {
	id    cid.Cid
	have  atomic.Int64 // bytes stored so far
	turn  chan struct{}
	users int
	early atomic.Pointer[context.CancelFunc] // ends the last early copy
}

// join returns the job for an object. Call leave when done with it.
func (all *jobs) join(id cid.Cid) (j *job, leave func()) {
	all.mu.Lock()
	defer all.mu.Unlock()
	return all.joinLocked(id)
}

func (all *jobs) joinLocked(id cid.Cid) (j *job, leave func()) {
	if j = all.active[id]; j == nil {
		j = &job{id: id, turn: make(chan struct{}, 1)}
		all.active[id] = j
	}
	j.users++
	return j, func() {
		all.mu.Lock()
		defer all.mu.Unlock()
		if j.users--; j.users == 0 {
			delete(all.active, id)
		}
	}
}

// seize takes the turn on an object that no one is at work on, or returns nil.
func (all *jobs) seize(id cid.Cid) (release func()) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.active[id] != nil {
		return nil
	}
	j, leave := all.joinLocked(id)
	j.turn <- struct{}{}
	return func() {
		<-j.turn
		leave()
	}
}

// progress returns the bytes that have arrived of an object that is being worked on.
func (all *jobs) progress(id cid.Cid) (have int64, active bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if j := all.active[id]; j != nil {
		return j.have.Load(), true
	}
	return 0, false
}

// exclusive runs fn while nothing else stores or frees the object. Reading
// the ledger inside it keeps an old deletion from undoing a new upload.
func (j *job) exclusive(ctx context.Context, fn func() error) error {
	select {
	case j.turn <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { <-j.turn }()
	return fn()
}
