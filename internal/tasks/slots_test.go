package tasks

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/surety-store/surety/internal/fault"
)

func TestRequestsQueueForASlot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s slots
		var running, ended atomic.Int32
		finish := make(chan struct{})
		ask := func(ctx context.Context, function string, n int) {
			for range n {
				go func() {
					if release, err := s.take(ctx, function, func(string) {}); err == nil {
						running.Add(1)
						<-finish
						ended.Add(1)
						release()
					}
				}()
			}
			synctest.Wait()
		}
		if ask(t.Context(), "slow", 300); running.Load() != maxAskingOne {
			t.Errorf("%d of one function run", running.Load())
		}
		if ask(t.Context(), "other", 50); running.Load() != maxAsking {
			t.Errorf("%d run in all", running.Load())
		}
		impatient, leave := context.WithCancel(t.Context())
		ask(impatient, "slow", maxWaiting-len(s.waiting))
		if _, err := s.take(t.Context(), "slow", func(string) {}); !errors.Is(err, fault.Unavailable) {
			t.Errorf("past the limit: %v", err)
		}
		leave()
		synctest.Wait()
		close(finish)
		if synctest.Wait(); ended.Load() != 350 || s.open != 0 || len(s.each)+len(s.waiting) != 0 {
			t.Errorf("%d ended, and %d slots are still taken", ended.Load(), s.open)
		}
	})
}
