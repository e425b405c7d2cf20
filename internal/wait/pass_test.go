package wait

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestPassRestsAfterItsHeadStart(t *testing.T) {
	for steps, want := range map[int]time.Duration{1000: time.Second, 3000: 9 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			began, pass := time.Now(), NewPass()
			for range steps {
				time.Sleep(time.Millisecond)
				if err := pass.Rest(t.Context()); err != nil {
					t.Fatal(err)
				}
			}
			if took := time.Since(began); took != want {
				t.Errorf("%d ms of work took %s, not %s", steps, took, want)
			}
		})
	}
}
