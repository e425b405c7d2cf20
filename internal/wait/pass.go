package wait

import (
	"context"
	"time"
)

const (
	// headStart is how long a pass goes at full speed, which is enough for most.
	headStart = time.Second
	// After that it rests restFactor times as long as it worked, in each stint.
	stint      = 10 * time.Millisecond
	restFactor = 3
)

// Pass paces background work that goes through all of a node's objects, so that
// it takes at most a quarter of a core. It is for one goroutine.
type Pass struct{ since time.Time }

// NewPass begins a pass.
func NewPass() *Pass { return &Pass{time.Now().Add(headStart)} }

// Rest is called between two steps. It waits if a rest is due, and returns ctx's error.
func (p *Pass) Rest(ctx context.Context) error {
	worked := time.Since(p.since)
	if worked < stint {
		return ctx.Err()
	}
	// A long step was waiting for something else, and not working.
	err := Sleep(ctx, restFactor*min(worked, 10*stint))
	p.since = time.Now()
	return err
}
