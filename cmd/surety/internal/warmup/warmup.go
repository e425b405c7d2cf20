// Package warmup puts off garbage collection while the program starts. The inits
// of libraries allocate enough for three collections, which would be a third of
// a short command's time.
//
// Go runs an init once those of its imports have run. So this package imports
// only runtime: even runtime/debug would put it after the first collection.
package warmup

import "runtime"

// ballast counts as live heap, so the next collection comes only after about as
// much again is allocated. It is never touched, and so takes no memory.
var ballast []byte

func init() {
	runtime.MemProfileRate = 0 // CometBFT links the profiler, and nothing serves it
	ballast = make([]byte, 32<<20)
}

// Done has the collector go back to its usual pace after its next run.
func Done() {
	runtime.KeepAlive(ballast)
	ballast = nil
}
