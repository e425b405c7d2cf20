package meter

import (
	"context"
	"io"
	"time"

	"github.com/surety-store/surety/internal/wait"
)

// Fetch is a transfer that this node receives. Its methods are called under a
// lock of the Limiter's, from any goroutine.
type Fetch interface {
	// Awaited reports whether a user waits for it. If none does, it is repair.
	Awaited() bool
	// Busy reports whether it has asked for bytes that are yet to come.
	Busy() bool
}

// Intake is a Fetch's part in what the node may receive. It is safe for concurrent use.
type Intake struct {
	limiter *Limiter
	fetch   Fetch
}

// Intake returns the part of f. Close must follow.
func (m *Meter) Intake(f Fetch) *Intake { return m.config.Limiter.intake(f) }

func (l *Limiter) intake(f Fetch) *Intake {
	in := &Intake{l, f}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.intakes[in] = struct{}{}
	return in
}

// Close has the Fetch forgotten.
func (in *Intake) Close() {
	in.limiter.mu.Lock()
	defer in.limiter.mu.Unlock()
	delete(in.limiter.intakes, in)
}

// Paces reports whether bytes that are asked for now have to Wait.
func (m *Meter) Paces(awaited bool) bool {
	l := m.config.Limiter
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.limits.Receive > 0 || !awaited && l.inUse(time.Now())
}

// Free takes size bytes without a Wait, unless something holds this Fetch back.
func (in *Intake) Free(size int64) bool {
	l := in.limiter
	if l.limits.Receive > 0 {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if !in.fetch.Awaited() {
		return !l.inUse(now)
	}
	l.use(now, now, size)
	return true
}

// Wait returns once size more bytes may come. All who wait take turns at small
// pieces, so a few bytes are never behind many.
func (in *Intake) Wait(ctx context.Context, size int64) error {
	for size > 0 {
		piece, pause := in.limiter.bookIn(in.fetch, size)
		if err := wait.Sleep(ctx, pause); err != nil {
			return err
		}
		size -= piece
	}
	return nil
}

// bookIn returns how many of size bytes may come, and after how long.
func (l *Limiter) bookIn(f Fetch, size int64) (int64, time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now, awaited, slowest := time.Now(), f.Awaited(), &l.in
	if !awaited && l.inUse(now) {
		slowest = &l.repairIn
	}
	if slowest.rate > 0 {
		size = min(size, pieceOf(slowest.rate/piecesPerSecond))
	}
	if l.in.book(now, size); slowest != &l.in {
		slowest.book(now, size)
	}
	due := later(l.in.free, slowest.free)
	if awaited {
		l.use(now, due, size)
	}
	return size, due.Sub(now)
}

// Body holds a user's upload to the receive limit, where its bytes come unasked.
func (m *Meter) Body(ctx context.Context, r io.Reader) io.Reader {
	return body{ctx, m.config.Limiter, r}
}

type body struct {
	life    context.Context
	limiter *Limiter
	from    io.Reader
}

func (body) Awaited() bool { return true }
func (body) Busy() bool    { return false }

func (b body) Read(p []byte) (int, error) {
	if limit := b.limiter.limits.Receive; limit > 0 {
		p = p[:min(int64(len(p)), pieceOf(limit/piecesPerSecond))]
	}
	n, err := b.from.Read(p)
	_, pause := b.limiter.bookIn(b, int64(n))
	if ended := wait.Sleep(b.life, pause); err == nil {
		err = ended
	}
	return n, err
}
