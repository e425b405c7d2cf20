package meter

import (
	"cmp"
	"context"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/surety-store/surety/internal/wait"
)

const (
	// burst is how much unused bandwidth is kept, to make up for late timers and
	// slow reads. Anonymous readers cannot have its first half.
	burst = 200 * time.Millisecond
	// A piece takes a hundredth of a second at the limit, within these sizes.
	piecesPerSecond    = 100
	minPiece, maxPiece = 1 << 10, 256 << 10
	// roundSeconds is within how long each anonymous reader should get a piece: theirs shrink in a crowd.
	roundSeconds = 5
	// floorShare divides the send limit into what anonymous readers get whoever else reads.
	floorShare = 20

	// autoRate is the bytes a second of all anonymous readers while accounts read, under Limits.Auto.
	autoRate = 8_000_000
	// An account counts as reading for as long as its bytes would take at
	// readingRate, up to linger. So a small request holds no one up for long.
	readingRate = 1_000_000
	linger      = 500 * time.Millisecond
)

type class uint8

const (
	holder class = iota // nothing tells what it reads for
	account
	anonymous
	awaited // a holder that reads for a user
	repair  // a holder that makes a copy, for which no one waits
)

// Limits are in bytes a second. Zero is none.
type Limits struct {
	Send      int64 // for all readers together
	Receive   int64 // for all blocks and uploads together
	Anonymous int64 // for all that have no account
	// Auto, in place of Anonymous, limits those only while an account is reading.
	Auto bool
}

// Limiter shares out the bandwidth of one node. Accounts and holders take turns
// at it. Anonymous readers take turns at what those leave, or else at a floor.
// Repair, in either direction, is held to a floor while users' transfers are under way.
type Limiter struct {
	limits Limits
	turn   chan struct{} // held by the anonymous reader that is next; the others queue in order
	queued atomic.Int64

	mu                    sync.Mutex
	all, anonymous, floor pace
	reading               time.Time // until when an account counts as reading
	in                    pace
	repairIn, repairOut   pace
	used                  time.Time // until when a user's transfer counts as under way
	intakes               map[*Intake]struct{}
}

// NewLimiter returns a Limiter, which runs nothing.
func NewLimiter(l Limits) *Limiter {
	if l.Auto {
		l.Anonymous = autoRate
	}
	return &Limiter{
		limits: l, turn: make(chan struct{}, 1),
		all: pace{rate: l.Send}, anonymous: pace{rate: l.Anonymous}, floor: pace{rate: (l.Send + floorShare - 1) / floorShare},
		in: pace{rate: l.Receive}, repairIn: repairFloor(l.Receive), repairOut: repairFloor(l.Send), intakes: map[*Intake]struct{}{},
	}
}

// pace is a token bucket, kept as the time at which all that was booked has left.
type pace struct {
	rate int64 // 0 is no limit, and then free stays in the past
	free time.Time
}

func (p *pace) book(now time.Time, size int64) {
	if p.rate > 0 {
		p.free = later(p.free, now.Add(-burst)).Add(timeFor(size, p.rate))
	}
}

func timeFor(size, rate int64) time.Duration {
	return time.Duration(float64(size) / float64(rate) * float64(time.Second))
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func pieceOf(size int64) int64 { return min(max(size, minPiece), maxPiece) }

// wait returns how many of size bytes may leave, once they may.
func (l *Limiter) wait(ctx context.Context, c class, size int64) (int64, error) {
	if c == anonymous {
		return l.waitBehind(ctx, size)
	}
	if c == repair {
		return l.waitAside(ctx, size)
	}
	if l.limits.Send > 0 {
		size = min(size, pieceOf(l.limits.Send/piecesPerSecond))
	}
	l.mu.Lock()
	now := time.Now()
	if c == account {
		l.reading = extend(l.reading, now, size)
	}
	l.all.book(now, size)
	due := l.all.free
	if c != holder {
		l.use(now, due, size)
	}
	l.mu.Unlock()
	return size, wait.Sleep(ctx, due.Sub(now))
}

// capped reports whether the anonymous limit holds now. The lock is held.
func (l *Limiter) capped(now time.Time) bool {
	return l.limits.Anonymous > 0 && (!l.limits.Auto || now.Before(l.reading))
}

// waitBehind is wait for an anonymous reader. It books nothing ahead, so no other reader queues behind it.
func (l *Limiter) waitBehind(ctx context.Context, size int64) (int64, error) {
	l.mu.Lock()
	now := time.Now()
	free := !l.capped(now) && l.limits.Send == 0
	if free {
		l.use(now, now, size)
	}
	l.mu.Unlock()
	if free {
		return size, nil
	}
	l.queued.Add(1)
	defer l.queued.Add(-1)
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
		return 0, ctx.Err()
	}
	size = min(size, l.anonymousPiece())
	for {
		pause := l.tryBehind(size)
		if pause <= 0 {
			return size, nil
		} else if err := wait.Sleep(ctx, pause); err != nil {
			return 0, err
		}
	}
}

func (l *Limiter) anonymousPiece() int64 {
	const none = math.MaxInt32
	most := min(cmp.Or(l.limits.Send, none), cmp.Or(l.limits.Anonymous, none))
	least := min(most, cmp.Or(l.floor.rate, none))
	return pieceOf(min(most/piecesPerSecond, least*roundSeconds/l.queued.Load()))
}

// tryBehind books an anonymous piece, or else returns how long to wait before the next try.
func (l *Limiter) tryBehind(size int64) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	spare, capped := l.all.free.Add(burst/2).Sub(now), l.capped(now)
	pause := min(spare, l.floor.free.Sub(now))
	if capped {
		pause = max(pause, l.anonymous.free.Sub(now))
	}
	if pause > 0 {
		return pause
	}
	l.use(now, now, size)
	if l.all.book(now, size); capped {
		l.anonymous.book(now, size)
	}
	if !l.floor.free.After(now) {
		l.floor.book(now, size)
	}
	return 0
}
