// Package wait pauses for as long as a context allows.
package wait

import (
	"context"
	"time"
)

// Sleep waits for d, and returns ctx's error if that ended first.
func Sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return ctx.Err()
	}
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
