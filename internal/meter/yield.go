package meter

import (
	"context"
	"time"

	"github.com/surety-store/surety/internal/wait"
)

const (
	// While users' transfers are under way, repair keeps the limit of its
	// direction divided by repairShare, or repairRate if there is none.
	repairShare = 10
	repairRate  = 4_000_000
	// A peer that copies is sent repairPiece within repairPause, however many
	// share the floor, so that it does not take this node for gone.
	repairPiece = 16 << 10
	repairPause = time.Second
	// pollEvery is how long a transfer that was found waiting counts as under way.
	pollEvery = 100 * time.Millisecond
)

func repairFloor(limit int64) pace {
	if limit == 0 {
		return pace{rate: repairRate}
	}
	return pace{rate: (limit + repairShare - 1) / repairShare}
}

// extend returns until when a transfer counts as under way that has moved size more bytes.
func extend(until, now time.Time, size int64) time.Time {
	return now.Add(min(later(until, now).Sub(now)+timeFor(size, readingRate), linger))
}

// use notes bytes of a user's that may move at due. The lock is held.
func (l *Limiter) use(now, due time.Time, size int64) {
	if l.used = later(l.used, extend(l.used, now, size)); due.After(now) {
		l.used = later(l.used, due.Add(pollEvery))
	}
}

// inUse reports whether a user's transfer is under way, in either direction. The lock is held.
func (l *Limiter) inUse(now time.Time) bool {
	if now.Before(l.used) || l.queued.Load() > 0 {
		return true
	}
	// A download asks for its blocks long before the last has come.
	for in := range l.intakes {
		if in.fetch.Awaited() && in.fetch.Busy() {
			l.used = now.Add(pollEvery)
			return true
		}
	}
	return false
}

// waitAside is wait for a peer that makes a copy.
func (l *Limiter) waitAside(ctx context.Context, size int64) (int64, error) {
	l.mu.Lock()
	now := time.Now()
	if !l.inUse(now) {
		l.mu.Unlock()
		return l.wait(ctx, holder, size)
	}
	floor := &l.repairOut
	size = min(size, max(pieceOf(floor.rate/piecesPerSecond), repairPiece))
	if floor.book(now, size); floor.free.Sub(now) > repairPause {
		floor.free = now.Add(repairPause)
	}
	l.all.book(now, size)
	due := later(floor.free, l.all.free)
	l.mu.Unlock()
	return size, wait.Sleep(ctx, due.Sub(now))
}
