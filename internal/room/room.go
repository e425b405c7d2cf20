// Package room keeps a node alive on a full disk. A ballast file holds room in
// reserve, and is given up a slice at a time to writes that find none, so that
// another program that keeps writing gains little of it.
//
// The reserve is shared out by what is left of it. New content gets none
// (Admit). The ledger begins no block below half (Await). The merging of
// database files stops at three eighths (Background). The rest is for starting,
// removing and finishing what was begun (Urgent).
package room

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

const (
	// BallastFile is the name of the reserve in its folder.
	BallastFile = "ballast"

	maxBallast = 32 << 20
	slice      = 256 << 10
	headroom   = 1 << 20 // left free when the ballast grows, for small writes
	poll       = 100 * time.Millisecond
)

// Share is how far a write may draw on the reserve.
type Share int64

// Each is the number of eighths of the reserve that the write leaves.
const (
	Urgent     Share = 0
	Background Share = 3
)

// Reserve is the room kept for the files under one folder. It is safe for
// concurrent use.
type Reserve struct {
	dir     string
	log     *slog.Logger
	size    int64        // of the whole ballast
	waiting atomic.Int32 // urgent writes that have no room

	mu    sync.Mutex
	held  int64 // the ballast's size now
	drawn bool  // since it was last whole
}

// kept maps folders to their reserves. Like the disk, it is one for the process:
// a file's path tells its reserve, however deep in a library it is written.
var kept sync.Map

// Keep makes the ballast in dir, as far as there is room, and has it serve the
// files under dir until Close. The caller sees to it that only one process does.
func Keep(dir string, log *slog.Logger) *Reserve {
	r := &Reserve{dir: absolute(dir), log: log}
	_, total := space(dir)
	r.size = min(maxBallast, total/8) / slice * slice
	r.Refill()
	kept.Store(r.dir, r)
	return r
}

// Close takes back what room it can, and leaves the ballast for the next process.
func (r *Reserve) Close() {
	r.Refill()
	kept.CompareAndDelete(r.dir, r)
}

// For returns the reserve that serves path. If none does, it is one without ballast.
func For(path string) *Reserve {
	path = absolute(path)
	for dir := path; ; dir = filepath.Dir(dir) {
		if r, ok := kept.Load(dir); ok {
			return r.(*Reserve)
		}
		if dir == filepath.Dir(dir) {
			return &Reserve{dir: path, log: slog.New(slog.DiscardHandler)}
		}
	}
}

func absolute(path string) string {
	if abs, err := filepath.Abs(path); err == nil {
		return abs
	}
	return path
}

// IsFull reports whether err is for want of room.
func IsFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

func (r *Reserve) refusal(cause error) error {
	return fault.Refused.Errorf("the disk of %s is full: %w\nfree some room on it, such as with `surety rm` and `surety gc`, and try again", r.dir, cause)
}

// Admit refuses size bytes of new content unless they fit beside the whole reserve.
func (r *Reserve) Admit(size int64) error {
	if r.left() >= r.size+headroom+size {
		// A quota does not show as a lack of free room, but stops the ballast.
		if r.whole() || r.Refill() {
			return nil
		}
	}
	return r.refusal(syscall.ENOSPC)
}

// Fits refuses an urgent write of size bytes that would have to wait.
func (r *Reserve) Fits(size int64) error {
	if r.waiting.Load() > 0 || r.left() < size+slice {
		return r.refusal(syscall.ENOSPC)
	}
	return nil
}

// Low reports whether under half of the reserve is left.
func (r *Reserve) Low() bool { return r.left() < r.size/2 }

// Await returns when the reserve is not Low, or ctx ends.
func (r *Reserve) Await(ctx context.Context) {
	for r.Low() && pause(ctx) {
	}
}

func pause(ctx context.Context) bool {
	select {
	case <-time.After(poll):
		return true
	case <-ctx.Done():
		return false
	}
}

// Try calls write until it has had room or the share is used up, which is
// fault.Refused. write must be safe to repeat.
func (r *Reserve) Try(share Share, write func() error) error {
	for {
		err := write()
		if !IsFull(err) {
			return err
		}
		if !r.release(share) {
			return r.refusal(err)
		}
	}
}

// Ease gives up a slice, after a write failed that cannot go through Try.
func (r *Reserve) Ease() { r.release(Background) }

// Do is Try that then waits for room, until ctx ends.
func (r *Reserve) Do(ctx context.Context, share Share, write func() error) error {
	err := r.Try(share, write)
	if IsFull(err) && share == Urgent {
		r.waiting.Add(1)
		defer r.waiting.Add(-1)
	}
	for IsFull(err) && pause(ctx) {
		err = r.Try(share, write)
	}
	return err
}

// Write is Do for all of p. After a short write it goes on with the rest.
func (r *Reserve) Write(ctx context.Context, share Share, write func([]byte) (int, error), p []byte) (done int, err error) {
	err = r.Do(ctx, share, func() error {
		n, err := write(p[done:])
		done += n
		return err
	})
	return done, err
}

// stuckPolls is how long writes must have waited for Guard to give up on them.
const stuckPolls = 20

// Guard runs fn and returns its result. But once stop has ended and urgent writes
// have waited for two seconds, it returns fault.Refused and leaves fn running:
// a database cannot take back a write that it has begun. The process must then
// end, which for its files is a crash.
func (r *Reserve) Guard(stop context.Context, fn func() error) error {
	done := make(chan error, 1)
	go func() { done <- fn() }()
	select {
	case err := <-done:
		return err
	case <-stop.Done():
	}
	for stuck := 0; stuck < stuckPolls; stuck++ {
		select {
		case err := <-done:
			return err
		case <-time.After(poll):
		}
		if r.waiting.Load() == 0 {
			stuck = 0
		}
	}
	return fault.Refused.Errorf("the disk of %s is full, and the room kept in reserve is used up: %w\n"+
		"free a few MiB on it by other means; nothing that was acknowledged is lost", r.dir, syscall.ENOSPC)
}
