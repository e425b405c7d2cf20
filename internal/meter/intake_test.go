package meter

import (
	"bytes"
	"context"
	"io"
	"math"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/surety-store/surety/internal/wait"
)

type fetch struct{ awaited, busy bool }

func (f fetch) Awaited() bool { return f.awaited }
func (f fetch) Busy() bool    { return f.busy }

// flow moves bytes until ctx ends, and returns how many.
type flow func(ctx context.Context, l *Limiter) int64

const fastLink = 200 * mb

func taking(f fetch) flow {
	const block = 256 << 10
	return func(ctx context.Context, l *Limiter) (total int64) {
		in := l.intake(f)
		defer in.Close()
		for (in.Free(block) || in.Wait(ctx, block) == nil) && wait.Sleep(ctx, timeFor(block, fastLink)) == nil {
			total += block
		}
		return total
	}
}

func sending(c class) flow { return crowd{class: c, link: fastLink}.read }

// idling has asked for all that it needs.
func idling(f fetch) flow {
	return func(ctx context.Context, l *Limiter) int64 {
		defer l.intake(f).Close()
		<-ctx.Done()
		return 0
	}
}

func TestReceivingAndRepair(t *testing.T) {
	const period = 20100 * time.Millisecond // no piece is due at its very end
	get, mend := taking(fetch{awaited: true}), taking(fetch{busy: true})
	for name, c := range map[string]struct {
		limits Limits
		flows  []flow
		want   []float64 // bytes a second
	}{
		"gets share the limit":            {Limits{Receive: 10 * mb}, []flow{get, get}, []float64{5 * mb, 5 * mb}},
		"each direction has its own":      {Limits{Receive: 10 * mb, Send: mb}, []flow{get, sending(account)}, []float64{10 * mb, mb}},
		"repair alone":                    {Limits{}, []flow{mend, mend, sending(repair), sending(holder)}, []float64{fastLink, fastLink, fastLink, fastLink}},
		"repair alone, under limits":      {Limits{Receive: 10 * mb, Send: mb}, []flow{mend, sending(repair)}, []float64{10 * mb, mb}},
		"beside a get":                    {Limits{}, []flow{get, mend, mend}, []float64{fastLink, repairRate / 2, repairRate / 2}},
		"beside a get, under a limit":     {Limits{Receive: 10 * mb}, []flow{get, mend}, []float64{9 * mb, mb}},
		"beside a get's last blocks":      {Limits{}, []flow{idling(fetch{awaited: true, busy: true}), mend}, []float64{0, repairRate}},
		"beside a paused get":             {Limits{}, []flow{idling(fetch{awaited: true}), mend}, []float64{0, fastLink}},
		"beside an account":               {Limits{}, []flow{sending(account), mend, sending(repair)}, []float64{fastLink, repairRate, repairRate}},
		"beside the gateway":              {Limits{}, []flow{sending(anonymous), mend}, []float64{fastLink, repairRate}},
		"beside a put, under a limit":     {Limits{Send: 10 * mb}, []flow{sending(awaited), sending(repair)}, []float64{9 * mb, mb}},
		"a copier is never left to stall": {Limits{Send: 100_000}, []flow{idling(fetch{awaited: true, busy: true}), sending(repair), sending(repair)}, []float64{0, repairPiece, repairPiece}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				l := NewLimiter(c.limits)
				ctx, cancel := context.WithTimeout(t.Context(), period)
				defer cancel()
				var flowing sync.WaitGroup
				for i, run := range c.flows {
					flowing.Go(func() {
						if got := float64(run(ctx, l)) / period.Seconds(); math.Abs(got-c.want[i]) > c.want[i]/20 {
							t.Errorf("flow %d moved %.0f bytes a second; want %.0f", i, got, c.want[i])
						}
					})
				}
				flowing.Wait()
			})
		})
	}
}

func TestASmallRequestPassesABulkOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := NewLimiter(Limits{Receive: mb})
		go func() { _ = l.intake(fetch{awaited: true}).Wait(t.Context(), 100*mb) }()
		time.Sleep(time.Second)
		start := time.Now()
		if err := l.intake(fetch{awaited: true}).Wait(t.Context(), 4096); err != nil || time.Since(start) > 20*time.Millisecond {
			t.Fatalf("it waited %s: %v", time.Since(start), err)
		}
	})
}

func TestABodyIsHeldToTheLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, start := &Meter{config: Config{Limiter: NewLimiter(Limits{Receive: mb})}}, time.Now()
		n, err := io.Copy(io.Discard, m.Body(t.Context(), bytes.NewReader(make([]byte, 3*mb))))
		if took := time.Since(start); err != nil || n != 3*mb || took.Round(time.Millisecond) != 3*time.Second-burst {
			t.Fatalf("%d bytes took %s: %v", n, took, err)
		}
	})
}
