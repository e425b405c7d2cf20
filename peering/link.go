package peering

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// maxFlights bounds a window in blocks, so that the requests always fit
	// the stream's buffer.
	maxFlights = 4096
	// readmitAfter is how long the source rule's answer is taken to hold.
	readmitAfter = time.Second
)

// link is a session's line to one source. The session's lock guards it.
type link struct {
	source
	session   *session
	window    window
	bytes     int      // of flights
	flights   []flight // asked for, in the order of their answers
	began     time.Time
	heard     time.Time // when the stream opened, or last gave an answer
	delivered bool
	ended     bool
}

type flight struct {
	*wanted
	sent time.Time
}

// run asks and receives until the line fails or ctx ends.
func (l *link) run(ctx context.Context) error {
	n := l.session
	c, err := n.svc.dial(ctx, l.source)
	if err != nil {
		return err
	}
	n.mu.Lock()
	l.heard = time.Now()
	n.mu.Unlock()
	asking := make(chan error, 1)
	go func() {
		err := l.ask(c)
		l.end()
		asking <- err
	}()
	err = l.receive(c)
	l.end()
	c.Close()
	if askErr := <-asking; err == nil {
		err = askErr
	}
	return err
}

func (l *link) end() {
	l.session.mu.Lock()
	defer l.session.mu.Unlock()
	l.ended = true
	l.session.wake.Broadcast()
}

// await blocks until ready, which runs under the lock, returns true. It
// returns false if the link or the session ended first.
func (l *link) await(ready func() bool) bool {
	n := l.session
	n.mu.Lock()
	defer n.mu.Unlock()
	for !l.ended && n.err == nil {
		if ready() {
			return true
		}
		n.wake.Wait()
	}
	return false
}

func (l *link) ask(c line) error {
	var batch []cid.Cid
	admitted := l.began
	for l.await(func() bool { batch = l.take(batch[:0], time.Now()); return len(batch) > 0 }) {
		if time.Since(admitted) > readmitAfter {
			if err := l.session.svc.admit(l.source); err != nil {
				return err
			}
			admitted = time.Now()
		}
		if err := c.Ask(batch...); err != nil {
			return err
		}
	}
	return nil
}

// take fills the link's window: with what a stalled link owes, or a silent one that
// holds up the caller, and then from the queue.
// An idle link that finds nothing there takes on what is overdue at others.
func (l *link) take(batch []cid.Cid, now time.Time) []cid.Cid {
	n := l.session
	room := func() bool { return l.bytes < l.window.size && len(l.flights) < maxFlights }
	n.noteStalls(now)
	lagging := l.lagging(now)
	yields := func(w *wanted) bool { return lagging && !w.done && (now.Sub(l.began) < headStart || n.served(w, now)) }
	fly := func(w *wanted) bool {
		if w.done || slices.Contains(w.lacking, l.peer) {
			return false
		}
		w.flying++
		w.asked = now
		l.bytes += w.Size
		l.flights = append(l.flights, flight{w, now})
		batch = append(batch, w.CID)
		return true
	}
	for _, other := range n.links {
		if l.window.brisk && !lagging && (other.stalled(now) || len(n.queue) == 0 && other.silent(now)) {
			for _, f := range other.flights {
				if room() && f.flying == 1 {
					fly(f.wanted)
				}
			}
		}
	}
	var passed []*wanted
	for len(n.queue) > 0 && room() && !yields(n.queue[0]) {
		if w := n.queue[0]; !fly(w) && !w.done {
			passed = append(passed, w)
		}
		n.queue[0] = nil
		n.queue = n.queue[1:]
	}
	if passed != nil {
		n.queue = append(passed, n.queue...)
	}
	if len(l.flights) == 0 {
		for _, other := range n.links {
			for _, f := range other.flights {
				if other != l && room() && now.Sub(f.asked) > overdue && !yields(f.wanted) {
					fly(f.wanted)
				}
			}
		}
	}
	if len(batch) > 0 {
		n.wake.Broadcast()
	}
	return batch
}

func (l *link) receive(c line) error {
	var next flight
	for l.await(func() bool {
		if len(l.flights) > 0 {
			next = l.flights[0]
		}
		return len(l.flights) > 0
	}) {
		block, err := c.Receive(next.CID)
		switch l.delivery.note(block, err); {
		case err == nil, errors.Is(err, fault.NotFound), listed(err) != nil:
			l.settle(next, block, err)
		case errors.Is(err, fault.Corrupt) && l.trial != nil:
			return fault.Corrupt.Errorf("sent bad bytes for block %s", next.CID)
		case errors.Is(err, fault.Corrupt):
			l.session.svc.accuse(alert{Accused: l.peer, Root: l.root, Block: next.CID, Parent: next.Parent.Bytes()})
			return fault.Corrupt.Errorf("sent bad bytes for block %s, and is banned and reported", next.CID)
		default:
			return err
		}
	}
	return nil
}

// settle records the answer to the link's oldest request.
func (l *link) settle(f flight, block cas.Block, err error) {
	n, found := l.session, err == nil
	n.mu.Lock()
	defer n.mu.Unlock()
	l.flights[0] = flight{}
	l.flights = l.flights[1:]
	l.bytes -= f.Size
	now, good := time.Now(), 0
	if found {
		good, l.delivered = f.Size, true
	}
	l.window.answered(good, now.Sub(f.sent), now.Sub(l.heard))
	l.heard = now
	n.svc.stalls.forget(l.peer)
	switch {
	case !found:
		if f.lacking = append(f.lacking, l.peer); listed(err) != nil {
			f.refused.note(l.peer, err)
		}
	case f.done:
		block.Release()
	default:
		f.finish(cas.Answer{Block: block})
	}
	n.land(f.wanted)
	n.wake.Broadcast()
}
