package gateway

import (
	"context"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/ipfs/go-cid"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/edge"
	"github.com/surety-store/surety/internal/meter"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/peering"
)

const (
	// startPatience is how long requests wait, after a start, for what the ledger did meanwhile.
	startPatience = 5 * time.Second
	// syncSpacing bounds how often strangers can have the validators asked for news.
	syncSpacing = 10 * time.Millisecond
)

// Channel is a node's part in a channel.
type Channel struct {
	ID      string
	Account bond.Account
	Ledger  *chain.Chain
	Peering *peering.Service
	Feeds   *feeds.Service
	Meter   *meter.Meter
	// Belongs fails while the node has yet to copy the ledger, and once it is no member.
	Belongs func() error
}

// channel is what the gateway keeps of a Channel.
type channel struct {
	*Channel
	cache   *edge.Cache
	started chan struct{}
	last    atomic.Pointer[standing]
	synced  atomic.Int64 // when the last Sync ended, in Unix nanoseconds

	waits     feedWaits
	searches  singleflight.Group
	searching *semaphore.Weighted
	sightings *lru.Cache[string, sighting]
	hot       *lru.Cache[cid.Cid, []byte]
	recent    *lru.Cache[string, dated]
	proven    *lru.Cache[alias, bool]
}

// channels returns those to serve, and starts to watch the new ones.
func (s *Server) channels() (channels []*channel) {
	for _, given := range s.Channels() {
		c, known := s.served.Load(given)
		if !known {
			fresh := &channel{
				Channel: given, cache: s.cache.Load(), started: make(chan struct{}),
				searching: semaphore.NewWeighted(maxSearches),
				hot:       table[cid.Cid, []byte](hotFiles), recent: table[string, dated](remembered),
				sightings: table[string, sighting](remembered), proven: table[alias, bool](remembered),
			}
			if c, known = s.served.LoadOrStore(given, fresh); !known {
				s.watchers.Go(func() { fresh.watch(s.life) })
			}
		}
		channels = append(channels, c.(*channel))
	}
	return channels
}

// await holds a request back while the node catches up after its start.
func (c *channel) await(ctx context.Context) error {
	select {
	case <-c.started:
		return nil
	case <-ctx.Done():
		return errStopping
	}
}

// sync shows the request what was done through other nodes before it came.
func (c *channel) sync(ctx context.Context) {
	if stream.Sleep(ctx, time.Until(time.Unix(0, c.synced.Load()).Add(syncSpacing))) {
		c.Ledger.Sync(ctx)
		c.synced.Store(time.Now().UnixNano())
	}
}
