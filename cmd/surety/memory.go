package main

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/surety-store/surety/cmd/surety/internal/resident"
)

const (
	// softMemoryLimit makes the collector work harder, rather than let the heap
	// double while large files move.
	softMemoryLimit = 160 << 20
	// memoryHeadroom is how far the limit stays above what is in use. With less,
	// a node whose caches are full would spend its time collecting.
	memoryHeadroom = 96 << 20

	// A node is idle once it has allocated under busyBytes in each of idleAfter seconds.
	busyBytes = 1 << 20
	idleAfter = 3
	// leastGarbage is what must have been allocated for memory to be given back again.
	leastGarbage = 4 << 20
)

// tendMemory keeps the collector's limit in step with the heap, and gives memory
// back when the node falls idle, until ctx ends. Go by itself would keep twice the
// heap that was last in use, and the buffers in its pools for four minutes.
func tendMemory(ctx context.Context) {
	limiting := os.Getenv("GOMEMLIMIT") == ""
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"}}
	var idle idleness
	for tick := time.Tick(time.Second); ; {
		metrics.Read(samples)
		live, allocated := int64(samples[0].Value.Uint64()), int64(samples[1].Value.Uint64())
		if limiting {
			debug.SetMemoryLimit(max(softMemoryLimit, live+max(memoryHeadroom, live)))
		}
		if idle.due(live, allocated) {
			runtime.GC() // a pool lets go at the second collection
			debug.FreeOSMemory()
			_ = resident.ReleaseCode() // it is only an economy
		}
		select {
		case <-tick:
		case <-ctx.Done():
			return
		}
	}
}

// idleness says when to give memory back.
type idleness struct {
	quiet      int   // seconds in a row
	last, gave int64 // the bytes allocated by the last second, and by the last giving back
}

// due is called each second. Collecting takes time by the live heap, so a large
// one waits for more garbage.
func (i *idleness) due(live, allocated int64) bool {
	if i.quiet++; allocated-i.last >= busyBytes {
		i.quiet = 0
	}
	i.last = allocated
	if i.quiet < idleAfter || allocated-i.gave < max(leastGarbage, live/8) {
		return false
	}
	i.gave = allocated
	return true
}
