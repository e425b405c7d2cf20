package cas

import (
	"context"
	"sync"

	"golang.org/x/sync/semaphore"
)

const (
	// windowSize is the bytes that one read or fetch keeps asked ahead.
	windowSize = 32 << 20
	// A far source can have that widened, up to widestWindow.
	widestWindow = 128 << 20
)

// farSource is a Source that knows how many bytes must be on their way to keep it busy.
type farSource interface{ InFlight() int64 }

// window bounds what has been asked for and not yet used. Several goroutines may share it.
type window struct {
	*semaphore.Weighted
	far farSource // may be nil

	mu   sync.Mutex
	size int64
}

func fixedWindow(size int64) *window { return &window{Weighted: semaphore.NewWeighted(size)} }

func windowFor(src Source) *window {
	far, ok := src.(farSource)
	if !ok {
		return fixedWindow(windowSize)
	}
	w := &window{Weighted: semaphore.NewWeighted(widestWindow), far: far, size: windowSize}
	w.TryAcquire(widestWindow - windowSize)
	return w
}

// try takes room for size bytes, if there is any.
func (w *window) try(size int64) bool {
	if w.TryAcquire(size) {
		return true
	} else if w.far == nil {
		return false
	}
	wanted := min(w.far.InFlight()+windowSize/2, widestWindow)
	w.mu.Lock()
	more := max(wanted-w.size, 0)
	w.size += more
	w.mu.Unlock()
	w.Release(more)
	return w.TryAcquire(size)
}

func (w *window) take(ctx context.Context, size int64) error {
	if w.try(size) {
		return nil
	}
	return w.Acquire(ctx, size)
}
