package peering

import (
	"context"
	"sync"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/meter"
)

const (
	// smallWant is the most that may pass larger blocks of its own session.
	smallWant = 64 << 10
	// firstGuess is paid ahead for the first block of a walk in a large object, whose size no link tells.
	firstGuess = 4 << 10
)

// pacedSession is a session that is asked for a block only once the node may
// receive it. So no source is kept waiting, or looks slow. While nothing holds
// it back, it passes wants straight on.
type pacedSession struct {
	*session
	dagSize int64
	awaited func() bool
	intake  *meter.Intake
	life    context.Context
	end     context.CancelFunc
	pacers  sync.WaitGroup

	queuing      sync.Mutex
	small, large []heldWant // the first of each is being paid for
	credit       int64      // bytes paid for that did not come
	closed       bool
}

type heldWant struct {
	cas.Want
	answer chan cas.Answer
}

// byUser says of a transfer that it is awaited.
func byUser() bool { return true }

// paced takes over a session for an object of dagSize, or of any size if that is 0.
// Unless awaited says otherwise, it is repair, and yields to users.
func (s *Service) paced(ctx context.Context, n *session, dagSize int64, awaited func() bool) *pacedSession {
	p := &pacedSession{session: n, dagSize: dagSize, awaited: awaited}
	p.life, p.end = context.WithCancel(ctx)
	p.intake = s.meter.Intake(p)
	return p
}

// Awaited implements meter.Fetch.
func (p *pacedSession) Awaited() bool { return p.awaited() }

// Busy implements meter.Fetch.
func (p *pacedSession) Busy() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.busy()
}

// Ask implements cas.Source.
func (p *pacedSession) Ask(w cas.Want) <-chan cas.Answer {
	p.queuing.Lock()
	defer p.queuing.Unlock()
	size, queue := p.guess(w), &p.large
	if size <= smallWant {
		queue = &p.small
	}
	if p.closed || len(*queue) == 0 && p.intake.Free(size) {
		return p.session.Ask(w)
	}
	held := heldWant{w, make(chan cas.Answer, 1)}
	if *queue = append(*queue, held); len(*queue) == 1 {
		p.pacers.Go(func() { p.release(queue, held) })
	}
	return held.answer
}

func (p *pacedSession) guess(w cas.Want) int64 {
	switch size := int64(w.Size); {
	case p.dagSize > 0 && p.dagSize <= smallObject:
		return min(size, p.dagSize)
	case !w.Parent.Defined():
		return min(size, firstGuess)
	default:
		return size
	}
}

// release asks for the wants of a queue, from its first on, until it is empty.
func (p *pacedSession) release(queue *[]heldWant, first heldWant) {
	for next, more := first, true; more; next, more = p.advance(queue) {
		paid := p.guess(next.Want)
		p.pay(paid)
		answer := p.session.Ask(next.Want)
		p.pacers.Go(func() {
			a := <-answer
			p.pay(int64(len(a.Block.Bytes())) - paid) // a want's size is a guess, or a stranger's word
			next.answer <- a
		})
	}
}

// advance drops the first of a queue, and returns the next.
func (p *pacedSession) advance(queue *[]heldWant) (next heldWant, more bool) {
	p.queuing.Lock()
	defer p.queuing.Unlock()
	if *queue = (*queue)[1:]; len(*queue) == 0 {
		*queue = nil
		return next, false
	}
	return (*queue)[0], true
}

// pay waits for the bytes that the credit does not cover. A negative size adds to it.
func (p *pacedSession) pay(size int64) {
	p.queuing.Lock()
	covered := min(size, p.credit)
	p.credit -= covered
	p.queuing.Unlock()
	_ = p.intake.Wait(p.life, size-covered) // it fails only as the session ends, which then answers
}

func (p *pacedSession) close() (starved bool) {
	starved = p.session.close()
	p.queuing.Lock()
	p.closed = true
	p.queuing.Unlock()
	p.end()
	p.pacers.Wait()
	p.intake.Close()
	return starved
}
