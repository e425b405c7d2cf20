package peering

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/ipfs/go-cid"
)

// maxQueuedDuties bounds the objects that wait for a worker. Past it, the
// next pass over the ledger finds them.
const maxQueuedDuties = 4096

// duties is a provider's to-do list: the objects to compare with the ledger.
type duties struct {
	queue chan cid.Cid
	stale atomic.Bool // something is left undone that is not in the queue

	mu     sync.Mutex
	queued map[cid.Cid]bool
	rotten map[cid.Cid]bool
	jobs   map[cid.Cid]*job
}

// job is the work on one object, which uploads and reconciliation share.
type job struct {
	id    cid.Cid
	have  atomic.Int64 // bytes stored so far
	turn  chan struct{}
	users int
}

func newDuties() *duties {
	return &duties{
		queue:  make(chan cid.Cid, maxQueuedDuties),
		queued: map[cid.Cid]bool{},
		rotten: map[cid.Cid]bool{},
		jobs:   map[cid.Cid]*job{},
	}
}

// add queues an object, and reports false if there is no room.
func (d *duties) add(id cid.Cid) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.queued[id] {
		return true
	}
	select {
	case d.queue <- id:
		d.queued[id] = true
		return true
	default:
		d.retryLater()
		return false
	}
}

// next waits for a queued object.
func (d *duties) next(ctx context.Context) (id cid.Cid, ok bool) {
	select {
	case id = <-d.queue:
	case <-ctx.Done():
		return id, false
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.queued, id)
	return id, true
}

// damaged asks for an object to be mended, if this node owes it.
func (d *duties) damaged(id cid.Cid) {
	d.mu.Lock()
	known := d.rotten[id]
	d.rotten[id] = true
	d.mu.Unlock()
	// Two holders with the same bad block would otherwise ask each other without end.
	if !known {
		d.add(id)
	}
}

func (d *duties) isRotten(id cid.Cid) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.rotten[id]
}

func (d *duties) mended(id cid.Cid) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.rotten, id)
}

func (d *duties) retryLater() { d.stale.Store(true) }

// join returns the job for an object. Call leave when done with it.
func (d *duties) join(id cid.Cid) (j *job, leave func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if j = d.jobs[id]; j == nil {
		j = &job{id: id, turn: make(chan struct{}, 1)}
		d.jobs[id] = j
	}
	j.users++
	return j, func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		if j.users--; j.users == 0 {
			delete(d.jobs, id)
		}
	}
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
