package peering

import (
	"context"
	"sync"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/bond"
)

const (
	// maxQueued bounds each list of duties. What does not fit is found again by a pass over the ledger.
	maxQueued = 4096
	// After a failure an object is tried again this soon, then ever later.
	firstRetry = time.Second
	lastRetry  = time.Minute
)

// A lane has its own queue and workers, so that neither a large object nor one
// whose sources are down holds up the rest.
type lane int

const (
	quickLane  lane = iota // decides what is due, and copies small objects from connected holders
	pacedLane              // copies those that must wait for bandwidth, so that damage is still declared at once
	bulkLane               // copies large ones from them
	searchLane             // tries every peer that may have the object
	lanes
)

// duties is a provider's to-do list: the objects to compare with the ledger.
type duties struct {
	queues [lanes]chan cid.Cid
	wanted chan struct{} // tells the passes that bags or all is set

	mu     sync.Mutex
	queued [lanes]map[cid.Cid]bool
	stuck  map[cid.Cid]setback
	bags   map[bond.BagID]bool // to be gone through
	all    urgency
}

// urgency says how soon the whole ledger is to be gone through.
type urgency int

const (
	never urgency = iota
	sometime
	now
)

// setback is why an object is not yet in order, and when it is tried next.
type setback struct {
	err     error
	delay   time.Duration
	at, due time.Time
}

func newDuties() *duties {
	d := &duties{wanted: make(chan struct{}, 1), stuck: map[cid.Cid]setback{}, bags: map[bond.BagID]bool{}}
	for l := range lanes {
		d.queues[l], d.queued[l] = make(chan cid.Cid, maxQueued), map[cid.Cid]bool{}
	}
	return d
}

// add queues an object, or else asks for a pass.
func (d *duties) add(l lane, id cid.Cid) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.queued[l][id] {
		return
	}
	select {
	case d.queues[l] <- id:
		d.queued[l][id] = true
	default:
		d.passLocked(sometime)
	}
}

// next waits for a queued object.
func (d *duties) next(ctx context.Context, l lane) (id cid.Cid, ok bool) {
	select {
	case id = <-d.queues[l]:
	case <-ctx.Done():
		return id, false
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.queued[l], id)
	return id, true
}

// crowded reports whether a pass should wait for the workers.
func (d *duties) crowded() bool { return len(d.queues[quickLane]) > maxQueued/2 }

// postpone has an object tried again later, and reports whether its trouble is new.
func (d *duties) postpone(id cid.Cid, err error) (fresh bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	last, known := d.stuck[id]
	if !known && len(d.stuck) >= maxQueued {
		d.passLocked(sometime)
		return false
	}
	delay := min(max(2*last.delay, firstRetry), lastRetry)
	d.stuck[id] = setback{err, delay, time.Now(), time.Now().Add(delay)}
	return !known || last.err.Error() != err.Error()
}

// done ends the retries of an object that was found in order, unless another
// try has failed since that one began.
func (d *duties) done(id cid.Cid, began time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.stuck[id].at.After(began) {
		delete(d.stuck, id)
	}
}

// trouble returns why the last try at an object failed, if it did.
func (d *duties) trouble(id cid.Cid) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.stuck[id].err
}

// retry queues the postponed objects whose time has come.
func (d *duties) retry() {
	var due []cid.Cid
	d.mu.Lock()
	at := time.Now()
	for id, s := range d.stuck {
		if s.due.Before(at) {
			s.due = at.Add(lastRetry) // in case the queue has no room
			due, d.stuck[id] = append(due, id), s
		}
	}
	d.mu.Unlock()
	for _, id := range due {
		d.add(quickLane, id)
	}
}

// pass asks for the whole ledger to be gone through.
func (d *duties) pass(when urgency) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.passLocked(when)
}

func (d *duties) passLocked(when urgency) {
	d.all = max(d.all, when)
	signal(d.wanted)
}

// passBag asks for one bag to be gone through.
func (d *duties) passBag(id bond.BagID) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.bags) >= maxQueued {
		d.all = now
	} else {
		d.bags[id] = true
	}
	signal(d.wanted)
}

// takePass returns what is to be gone through: everything, if that is at least
// so urgent, or else some bags. For those, all is never.
func (d *duties) takePass(least urgency) (all urgency, bags map[bond.BagID]bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	bags, d.bags = d.bags, map[bond.BagID]bool{}
	if d.all >= least {
		all, d.all = d.all, never
	}
	return all, bags
}

// pressed reports whether an urgent pass is waiting, as one over a bag always is.
func (d *duties) pressed() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.all == now || len(d.bags) > 0
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
