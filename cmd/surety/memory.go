package main

import (
	"context"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// softMemoryLimit makes the collector work harder, rather than let the heap
	// double while large files move.
	softMemoryLimit = 160 << 20
	// memoryHeadroom is how far the limit stays above what is in use. With less,
	// a node whose caches are full would spend its time collecting.
	memoryHeadroom = 96 << 20
)

// limitMemory keeps the collector's limit in step with the heap until ctx ends.
func limitMemory(ctx context.Context) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for tick := time.Tick(time.Second); ; {
		metrics.Read(live)
		inUse := int64(live[0].Value.Uint64())
		debug.SetMemoryLimit(max(softMemoryLimit, inUse+max(memoryHeadroom, inUse)))
		select {
		case <-tick:
		case <-ctx.Done():
			return
		}
	}
}
