package edge

import (
	"slices"
	"sync"
	"time"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// maxOrigins is half of the streams that a holder lets one peer have open.
	maxOrigins = 64
	// originIdle is how long an origin stays open without a request.
	originIdle = time.Minute
)

// Origin is where an object's blocks come from. After a failure it is asked for nothing more.
type Origin interface {
	cas.Source
	Close()
}

// line is an open origin.
type line struct {
	Origin
	object *Object
	asked  int // and not yet answered
	used   time.Time
}

// origins are the lines of a cache, under its lock.
type origins struct {
	open  []*line
	freed *sync.Cond // a line has closed, or may be closed
}

// ask requests a block, at once if it can, so that blocks come in the order in
// which they are read. The cache's lock is held, but not by who waits for the answer.
func (o *Object) ask(w cas.Want) (wait func() cas.Answer) {
	c := o.cache
	l, answer := o.tryAsk(w)
	return func() cas.Answer {
		c.mu.Lock()
		for l == nil && !o.dropped && !c.closed {
			if l, answer = o.tryAsk(w); l == nil {
				c.origins.freed.Wait()
			}
		}
		c.mu.Unlock()
		a := cas.Answer{Err: errClosed}
		if l != nil {
			a = <-answer
		}

		c.mu.Lock()
		defer c.mu.Unlock()
		if l != nil {
			c.answered(l, a.Err)
		}
		if a.Err != nil && o.dropped {
			a.Err = errDropped
		} else if fault.Of(a.Err) == fault.Other {
			a.Err = fault.Unavailable.Errorf("%w", a.Err)
		}
		return a
	}
}

// tryAsk returns nil if the object has no line, and all others are busy.
func (o *Object) tryAsk(w cas.Want) (*line, <-chan cas.Answer) {
	c := o.cache
	if o.line == nil {
		if len(c.origins.open) == maxOrigins && !c.hangUpOne() {
			return nil, nil
		}
		o.line = &line{Origin: o.dial(), object: o}
		c.origins.open = append(c.origins.open, o.line)
		c.origins.freed.Broadcast() // the object's other requests can use it
	}
	o.line.asked++
	return o.line, o.line.Ask(w)
}

func (c *Cache) answered(l *line, failure error) {
	l.asked, l.used = l.asked-1, time.Now()
	if failure != nil && l.object.line == l {
		l.object.line = nil // but other readers' blocks may still come by it
	}
	if l.asked == 0 && l.object.line != l {
		c.hangUp(l)
	} else if l.asked == 0 {
		c.origins.freed.Broadcast()
	}
}

// hangUpOne closes the line that has been idle the longest, if any is.
func (c *Cache) hangUpOne() bool {
	var oldest *line
	for _, l := range c.origins.open {
		if l.asked == 0 && (oldest == nil || l.used.Before(oldest.used)) {
			oldest = l
		}
	}
	if oldest != nil {
		c.hangUp(oldest)
	}
	return oldest != nil
}

func (c *Cache) hangUpIdle(now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, l := range slices.Clone(c.origins.open) {
		if l.asked == 0 && now.Sub(l.used) > originIdle {
			c.hangUp(l)
		}
	}
}

func (c *Cache) hangUp(l *line) {
	if l.object.line == l {
		l.object.line = nil
	}
	if i := slices.Index(c.origins.open, l); i >= 0 {
		c.origins.open = slices.Delete(c.origins.open, i, i+1)
		c.workers.Go(l.Close)
		c.origins.freed.Broadcast()
	}
}
