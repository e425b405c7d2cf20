package gateway

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/edge"
	"github.com/surety-store/surety/internal/fault"
)

// content is a name that a request has found, and the cas.NearSource of its
// blocks: the store's, or where it lacks a good one, the channel's through the cache.
type content struct {
	*channel
	finding
	named cid.Cid         // as the request had it; place.CID may be its other version
	life  context.Context // of the origins, which outlast the request
	local *cas.Reader     // nil unless it is held

	cleared atomic.Pointer[clearance]

	mu     sync.Mutex
	cached *edge.Object // nil until it is needed
	closed bool
}

func (c *content) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed = true; c.cached != nil {
		c.cached.Close()
	}
	if c.local != nil {
		_ = c.local.Close() // it was only read
	}
}

// remote returns the object in the cache, or nil if the request ended without it.
func (c *content) remote() *edge.Object {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cached != nil || c.closed {
		return c.cached
	}
	root, channel, life := c.place.Root, c.channel, c.life
	key, until := edge.Key{Channel: c.ID, Root: root.CID}, time.Now().Add(sharedLife)
	if c.committed {
		until = time.Now().Add(committedLife)
	}
	o, fresh := c.cache.Use(key, until, func() edge.Origin { return channel.Peering.Origin(life, root) })
	if c.cached = o; fresh && c.committed {
		c.dropIfRemoved(key) // the news of that may have come in between
	}
	return o
}

// Ask implements cas.Source.
func (c *content) Ask(w cas.Want) <-chan cas.Answer {
	answer := make(chan cas.Answer, 1)
	go func() {
		b, err := c.Load(c.life, w)
		answer <- cas.Answer{Block: b, Err: err}
	}()
	return answer
}

// Prefetch implements cas.NearSource.
func (c *content) Prefetch(w cas.Want) {
	if c.local == nil {
		if o := c.remote(); o != nil {
			o.Prefetch(w)
		}
	}
}

// Load implements cas.NearSource.
func (c *content) Load(ctx context.Context, w cas.Want) (cas.Block, error) {
	if b, ok := cas.Inline(w.CID); ok {
		return b, nil
	}
	s, err := c.get(ctx, w, false)
	return s.Block, err
}

// Span implements cas.NearSource.
func (c *content) Span(ctx context.Context, w cas.Want) (cas.Span, error) { return c.get(ctx, w, true) }

func (c *content) get(ctx context.Context, w cas.Want, asSpan bool) (s cas.Span, err error) {
	if err = cmp.Or(ctx.Err(), c.stillClear(ctx, w.CID)); err != nil {
		return s, err
	}
	if c.local != nil && asSpan {
		s, err = c.local.Span(w.CID)
	} else if c.local != nil {
		s.Block, err = c.local.Block(w.CID)
	}
	if c.local != nil && (err == nil || fault.Of(err) == fault.Other) {
		return s, err
	}
	o := c.remote()
	if o == nil {
		return s, errStopping
	}
	return o.Get(ctx, w, asSpan)
}
