package tasks

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// maxQueued bounds the jobs that wait for their turn at one function.
	maxQueued = 256
	// maxFunctions bounds one offer.
	maxFunctions = 1024
)

var errStopped = fault.Unavailable.Errorf("the server stopped")

// Desk is where one node's askers meet its servers. The zero value is ready.
type Desk struct {
	mu       sync.Mutex
	counters map[counterName]*counter
	offers   map[*Offer]bool
	arrivals uint64
	flights  flights
}

type counterName struct{ id, backend string }

func (f Function) counter() counterName { return counterName{f.ID, f.Backend} }

// counter is one function's queue, which all its offers share.
type counter struct {
	function Function
	offers   []*Offer
	queue    []*Job
}

// Offer is one program's promise to serve some functions.
type Offer struct {
	desk     *Desk
	counters []*counter
	wake     chan struct{}
	closed   chan struct{}
	withdraw func() // if not nil, called once it has closed

	// Under the desk's lock.
	taken map[*Job]bool
	idle  int // calls of Next that wait
	err   error
}

// Job is a task in the hands of a server.
type Job struct {
	ID                      string
	Function, Type, Backend string
	Args                    []byte
	Fingerprint             cas.SHA1

	desk    *Desk
	counter *counter
	arrival uint64
	done    chan struct{}

	// Under the desk's lock, until done is closed.
	taker  *Offer
	ended  bool
	result []byte
	err    error
}

// Offer serves functions on this machine alone, until Close.
func (d *Desk) Offer(functions []Function) (*Offer, error) { return d.offer(functions, nil) }

func (d *Desk) offer(functions []Function, withdraw func()) (*Offer, error) {
	if len(functions) > maxFunctions {
		return nil, fault.Invalid.Errorf("%d functions are over the limit of %d in one offer", len(functions), maxFunctions)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.counters == nil {
		d.counters, d.offers = map[counterName]*counter{}, map[*Offer]bool{}
	}
	wanted := map[counterName]*counter{}
	for _, f := range functions {
		if err := f.check(); err != nil {
			return nil, err
		} else if err := checkType(f.Type); err != nil {
			return nil, err
		}
		c := wanted[f.counter()]
		if c == nil {
			c = d.counters[f.counter()]
		}
		if c == nil {
			c = &counter{function: f}
		}
		if c.function != f {
			return nil, fault.Invalid.Errorf("this node serves %s with the type %s already\nstop that server, or choose another ID", f.ID, c.function.Type)
		}
		wanted[f.counter()] = c
	}
	o := &Offer{desk: d, wake: make(chan struct{}), closed: make(chan struct{}), withdraw: withdraw, taken: map[*Job]bool{}}
	for name, c := range wanted {
		d.counters[name], c.offers, o.counters = c, append(c.offers, o), append(o.counters, c)
	}
	d.offers[o] = true
	return o, nil
}

// find returns the function that answers wanted, and whether a job would have to wait.
func (d *Desk) find(wanted Function) (_ Function, busy, found bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	c := d.counters[wanted.counter()]
	if c == nil || !c.function.answers(wanted) {
		return Function{}, false, false
	}
	return c.function, len(c.queue) > 0 || !slices.ContainsFunc(c.offers, func(o *Offer) bool { return o.idle > 0 }), true
}

// Run has a server at this desk do t, with no signature and no cache.
func (d *Desk) Run(ctx context.Context, t Task, news News) (Result, error) {
	f, _, found := d.find(t.function)
	if !found {
		return Result{}, noServer(t.function)
	}
	if t.function = f; f.Type == Action {
		news.Acting()
	}
	a, err := d.flights.share(ctx, t, func(ctx context.Context) (answer, error) {
		result, err := d.do(ctx, t)
		return answer{Record: record{Result: result}}, err
	})
	if err == nil && f.Type == Pure {
		news.Notice("the result is not cached: its server is on no channel")
	}
	if err != nil && f.Type == Action && !isDeclined(err) && !errors.Is(err, ErrFailed) {
		err = unknownOutcome(f, err)
	}
	return Result{JSON: a.Record.Result, Fingerprint: t.id.Fingerprint}, err
}

// do queues t, and waits for its result.
func (d *Desk) do(ctx context.Context, t Task) ([]byte, error) {
	j, err := d.enqueue(t)
	if err != nil {
		return nil, declined{err}
	}
	select {
	case <-j.done:
	case <-ctx.Done():
		j.end(nil, context.Cause(ctx))
	}
	return j.result, j.err
}

func (d *Desk) enqueue(t Task) (*Job, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f := t.function
	c := d.counters[f.counter()]
	if c == nil || c.function != f {
		return nil, noServer(f)
	}
	if len(c.queue) >= maxQueued {
		return nil, fault.Unavailable.Errorf("the server is busy: %d jobs wait for %s already\ntry again later, or raise its --jobs", maxQueued, f.ID)
	}
	d.arrivals++
	j := &Job{
		ID: rand.Text(), Function: f.ID, Type: f.Type, Backend: f.Backend, Args: t.args, Fingerprint: t.id.Fingerprint,
		desk: d, counter: c, arrival: d.arrivals, done: make(chan struct{}),
	}
	c.queue = append(c.queue, j)
	for _, o := range c.offers {
		close(o.wake)
		o.wake = make(chan struct{})
	}
	return j, nil
}

// closeAll ends every offer for the given reason.
func (d *Desk) closeAll(reason error) {
	d.mu.Lock()
	var offers []*Offer
	for o := range d.offers {
		offers = append(offers, o)
	}
	d.mu.Unlock()
	for _, o := range offers {
		o.close(reason)
	}
}

// Next takes the job that has waited longest. If one is waiting, it does so even
// when ctx has ended. Once the offer has closed, it returns the reason.
func (o *Offer) Next(ctx context.Context) (*Job, error) {
	d := o.desk
	d.mu.Lock()
	defer d.mu.Unlock()
	for o.err == nil {
		var oldest *Job
		for _, c := range o.counters {
			if len(c.queue) > 0 && (oldest == nil || c.queue[0].arrival < oldest.arrival) {
				oldest = c.queue[0]
			}
		}
		if oldest != nil {
			oldest.counter.queue = slices.Delete(oldest.counter.queue, 0, 1)
			oldest.taker, o.taken[oldest] = o, true
			return oldest, nil
		}
		wake := o.wake
		o.idle++
		d.mu.Unlock()
		select {
		case <-wake:
		case <-o.closed:
		case <-ctx.Done():
		}
		d.mu.Lock()
		if o.idle--; ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}
	return nil, o.err
}

// Close ends the offer, and with it the jobs that it has not finished.
func (o *Offer) Close() { o.close(errStopped) }

func (o *Offer) close(reason error) {
	d := o.desk
	d.mu.Lock()
	if o.err != nil {
		d.mu.Unlock()
		return
	}
	o.err = reason
	close(o.closed)
	delete(d.offers, o)
	for j := range o.taken {
		j.endLocked(nil, reason)
	}
	for _, c := range o.counters {
		if c.offers = slices.DeleteFunc(c.offers, func(other *Offer) bool { return other == o }); len(c.offers) == 0 {
			delete(d.counters, c.function.counter())
			for _, j := range slices.Clone(c.queue) {
				j.endLocked(nil, reason)
			}
		}
	}
	d.mu.Unlock()
	if o.withdraw != nil {
		o.withdraw()
	}
}

// Finish gives the job's result: one JSON value or, for an action, nothing,
// which counts as null. Anything else fails the job, and is fault.Invalid.
func (j *Job) Finish(result []byte) error {
	result, err := tidyOutput(j.Type, result)
	if err != nil {
		j.Fail(err.Error())
		return err
	}
	j.end(result, nil)
	return nil
}

// Fail tells the asker that the function failed.
func (j *Job) Fail(message string) { j.end(nil, newFailure(j.Function, message)) }

// Done is closed once nobody waits for the job: its askers left, its offer
// closed, or it has ended. Finish and Fail then have no effect.
func (j *Job) Done() <-chan struct{} { return j.done }

func (j *Job) end(result []byte, err error) {
	j.desk.mu.Lock()
	defer j.desk.mu.Unlock()
	j.endLocked(result, err)
}

func (j *Job) endLocked(result []byte, err error) {
	if j.ended {
		return
	}
	if j.taker != nil {
		delete(j.taker.taken, j)
	} else {
		j.counter.queue = slices.DeleteFunc(j.counter.queue, func(other *Job) bool { return other == j })
		err = declined{err}
	}
	j.ended, j.result, j.err = true, result, err
	close(j.done)
}
