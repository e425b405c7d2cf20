package chain

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/surety-store/surety/bond"
)

const (
	// shiftPrefix and one byte, the number of objects, make a block carry a
	// chore further. No transaction starts so.
	shiftPrefix = "\xffchore"
	// shiftTime is about the longest that a chore keeps a transaction waiting.
	shiftTime = 100 * time.Millisecond
	// longestRest is under the time that validators wait for a proposal.
	longestRest = 400 * time.Millisecond
	// A shift waits this long for linked nodes that trail by up to waitedLag blocks.
	longestWait = 2 * time.Second
	waitedLag   = 64
	firstSteps  = 32
	leastSteps  = 16
	mostSteps   = 255
)

// shifts paces the large moves and deletions. Blocks that worked on them
// without a pause would hold up every write, and leave slower nodes ever
// further behind. So a validator asks for as many objects as it gets through in
// shiftTime, rests for as long as they took, and lets its peers catch up. While
// others write it takes the longest rest, so that a put meets few shifts.
type shifts struct {
	mu      sync.Mutex
	steps   int
	ended   time.Time
	took    time.Duration
	written time.Time // when a transaction last came that someone may have waited for
	working bool
}

// stepsIn returns how many objects a block's entry asks for: none if it is a transaction.
func stepsIn(entry []byte) int {
	if rest, ok := bytes.CutPrefix(entry, []byte(shiftPrefix)); ok && len(rest) == 1 {
		return int(rest[0])
	}
	return 0
}

// begin starts the clock on a block that takes so many steps.
func (s *shifts) begin(steps int) (end func()) {
	if steps == 0 {
		return func() {}
	}
	start := time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.working = true
	return func() { s.note(steps, time.Since(start)) }
}

func (s *shifts) note(steps int, took time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// It grows slowly, since a block that was quick may have been lucky.
	fits := int(time.Duration(steps) * shiftTime / max(took, time.Millisecond))
	s.steps = min(max(min(fits, steps+steps/4), steps/2, leastSteps), mostSteps)
	s.ended, s.took, s.working = time.Now(), took, false
}

// saw notes a transaction that was applied. No one waits for a Release.
func (s *shifts) saw(a bond.Action) {
	if _, follows := a.(bond.Release); !follows {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.written = time.Now()
	}
}

// next returns the entry for the next shift, and how long it is until then.
func (s *shifts) next() (entry []byte, wait time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.steps == 0 {
		s.steps = firstSteps
	}
	rest := min(s.took, longestRest)
	if s.written.After(s.ended.Add(-longestRest)) {
		rest = longestRest
	}
	if wait = time.Until(s.ended.Add(rest)); s.working {
		wait = shiftTime
	}
	return append([]byte(shiftPrefix), byte(s.steps)), wait
}

// due reports whether an entry belongs in the mempool now.
func (s *shifts) due(entry []byte, tip *snapshot) bool {
	next, wait := s.next()
	busy, _ := bond.NewView(tip).Busy() // a failing disk stops the ledger, with its reason
	return busy && wait <= 0 && bytes.Equal(entry, next)
}

// askForShifts keeps a validator's mempool supplied while the ledger has a chore.
func (c *Chain) askForShifts(ctx context.Context, e *engine, f *forwarder) error {
	for {
		changed, tip := c.Changed(), c.tip.Load()
		busy, err := bond.NewView(tip).Busy()
		if err != nil {
			return err
		}
		var again <-chan time.Time
		if own, _ := tip.power(c.self); busy && own > 0 {
			entry, wait := e.shifts.next()
			if wait <= 0 && wait > -longestWait && f.trailed(tip.head.Height) {
				wait = shiftTime / 10
			} else if wait <= 0 {
				e.admit(entry)
				wait = shiftTime // the mempool takes nothing while it is being checked
			}
			again = time.After(wait)
		}
		select {
		case <-changed:
		case <-again:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// trailed reports whether a linked node is a few blocks behind head.
func (f *forwarder) trailed(head bond.Height) bool {
	for _, l := range f.snapshot() {
		if height, known := f.height(l); known && height < head-1 && height >= head-waitedLag {
			return true
		}
	}
	return false
}
