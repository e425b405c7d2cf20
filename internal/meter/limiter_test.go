package meter

import (
	"context"
	"math"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/surety-store/surety/internal/wait"
)

const mb = 1_000_000

// crowd is some readers of a class, each of whose links carries so many bytes a second.
type crowd struct {
	class class
	count int
	link  int64
	// want is the bytes a second that they get together.
	want float64
}

func TestLimits(t *testing.T) {
	const fast, period = 200 * mb, 20 * time.Second
	const slack = 30_000 // for the first burst, and the last piece
	for name, c := range map[string]struct {
		limits Limits
		crowds []crowd
	}{
		"none":                        {Limits{}, []crowd{{account, 1, fast, fast}, {anonymous, 2, fast, 2 * fast}}},
		"anonymous readers alone":     {Limits{Send: 10 * mb}, []crowd{{anonymous, 8, fast, 10 * mb}}},
		"an account comes first":      {Limits{Send: 10 * mb}, []crowd{{account, 1, fast, 9.5 * mb}, {anonymous, 200, fast, 0.5 * mb}}},
		"accounts and holders share":  {Limits{Send: 10 * mb}, []crowd{{account, 3, fast, 7.5 * mb}, {holder, 1, fast, 2.5 * mb}}},
		"what is left is not wasted":  {Limits{Send: 10 * mb}, []crowd{{account, 1, 4 * mb, 4 * mb}, {anonymous, 8, fast, 6 * mb}}},
		"a stalled reader holds none": {Limits{Anonymous: 2 * mb}, []crowd{{anonymous, 1, 10_000, 10_000}, {anonymous, 4, fast, 2 * mb}, {account, 1, fast, fast}}},
		"both limits":                 {Limits{Send: 10 * mb, Anonymous: mb / 10}, []crowd{{holder, 1, fast, 9.9 * mb}, {anonymous, 4, fast, mb / 10}}},
		"auto, with only a holder":    {Limits{Auto: true}, []crowd{{holder, 1, fast, fast}, {anonymous, 2, fast, 2 * fast}}},
		"auto, with an account":       {Limits{Auto: true}, []crowd{{account, 1, fast, fast}, {anonymous, 4, fast, autoRate}}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				l := NewLimiter(c.limits)
				ctx, cancel := context.WithTimeout(t.Context(), period)
				defer cancel()
				var reading sync.WaitGroup
				got := make([][]float64, len(c.crowds))
				for i, crowd := range c.crowds {
					got[i] = make([]float64, crowd.count)
					for j := range got[i] {
						reading.Go(func() { got[i][j] = float64(crowd.read(ctx, l)) / period.Seconds() })
					}
				}
				reading.Wait()
				for i, crowd := range c.crowds {
					var sum float64
					for _, rate := range got[i] {
						sum += rate
					}
					if least, most := slices.Min(got[i]), slices.Max(got[i]); math.Abs(sum-crowd.want) > crowd.want/20+slack || least < most/4 {
						t.Errorf("crowd %d got %.0f bytes a second, each from %.0f to %.0f; want %.0f", i, sum, least, most, crowd.want)
					}
				}
			})
		})
	}
}

func (c crowd) read(ctx context.Context, l *Limiter) (total int64) {
	for ctx.Err() == nil {
		if n, err := l.wait(ctx, c.class, 1<<20); err == nil && wait.Sleep(ctx, timeFor(n, c.link)) == nil {
			total += n
		}
	}
	return total
}

func TestAnAccountDoesNotQueueBehindACrowd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := NewLimiter(Limits{Send: mb})
		for range 500 {
			go crowd{class: anonymous, link: 100 * mb}.read(t.Context(), l)
		}
		for range 20 {
			time.Sleep(137 * time.Millisecond)
			start := time.Now()
			if _, err := l.wait(t.Context(), account, 4096); err != nil || time.Since(start) > 20*time.Millisecond {
				t.Fatalf("it waited %s: %v", time.Since(start), err)
			}
		}
	})
}
