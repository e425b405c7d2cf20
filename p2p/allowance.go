package p2p

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"
)

// allowance gives each peer a token bucket of its own.
type allowance struct {
	perSecond rate.Limit
	burst     int

	mu      sync.Mutex
	buckets map[peer.ID]*rate.Limiter
	sweepAt int
}

func newAllowance(perSecond rate.Limit, burst int) *allowance {
	return &allowance{perSecond: perSecond, burst: burst, buckets: map[peer.ID]*rate.Limiter{}}
}

func (a *allowance) of(p peer.ID) *rate.Limiter {
	a.mu.Lock()
	defer a.mu.Unlock()
	bucket := a.buckets[p]
	if bucket == nil {
		if len(a.buckets) >= a.sweepAt { // a full bucket is as good as none
			maps.DeleteFunc(a.buckets, func(_ peer.ID, b *rate.Limiter) bool { return b.Tokens() >= float64(a.burst) })
			a.sweepAt = 2*len(a.buckets) + 64
		}
		bucket = rate.NewLimiter(a.perSecond, a.burst)
		a.buckets[p] = bucket
	}
	return bucket
}

// take reports whether p had n tokens.
func (a *allowance) take(p peer.ID, n int) bool { return a.of(p).AllowN(time.Now(), n) }

// charge is take, but what p lacks it owes, up to a full bucket. So a peer that
// keeps asking for more than its rate gets nothing at all.
func (a *allowance) charge(p peer.ID, n int) bool {
	bucket, now := a.of(p), time.Now()
	return bucket.TokensAt(now) > -float64(a.burst) && bucket.ReserveN(now, n).DelayFrom(now) == 0
}

// await takes a token as soon as p has one, and reports false if ctx ends first.
func (a *allowance) await(ctx context.Context, p peer.ID) bool { return a.of(p).Wait(ctx) == nil }
