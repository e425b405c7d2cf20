package feeds

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/stream"
)

// lastRewatch is the longest pause before a lost watch is opened again.
const lastRewatch = 2 * time.Second

// follow watches every holder at once, so that losing one costs no time. While
// none is heard from, it watches other members that have the feed too.
func (s *Service) follow(ctx context.Context, c *cursor) error {
	ctx, cancel := context.WithCancel(ctx)
	var watching sync.WaitGroup
	defer watching.Wait()
	defer cancel()

	news, ticks := make(chan answer), time.Tick(2*heartbeat)
	watched := map[peer.ID]context.CancelFunc{s.self: func() {}}
	var others []peer.ID
	for heard := false; ; {
		written, ruled := s.store.changed(c.ref), s.ledger.Changed()
		holders, err := s.holdersFor(s.self, bond.RequestFeeds, c.ref.Feed)
		if err != nil {
			return err
		}
		if c.meet(s.Fork(c.ref)); c.drain(s.store, c.sees) != nil {
			return c.over
		}
		sources := slices.Concat(holders, others, []peer.ID{s.self})
		for _, p := range sources {
			if watched[p] == nil {
				ctx, stop := context.WithCancel(ctx)
				watched[p] = stop
				q := query{Ref: c.ref, From: c.next}
				watching.Go(func() { s.watch(ctx, p, q, news) })
			}
		}
		for p, stop := range watched {
			if !slices.Contains(sources, p) {
				stop()
				delete(watched, p)
			}
		}
		select {
		case a := <-news:
			if s.provides(a.peer) && !slices.Contains(c.shunned, a.peer) {
				heard = heard || len(a.Among) > 0
				if err := s.draw(ctx, c, a); err != nil && c.over == nil {
					s.log.Debug("cannot follow a feed", "feed", c.ref, "peer", a.peer, "err", err)
				}
				s.report(ctx, c.ref, a)
			}
		case <-ticks:
			if others = nil; !heard && (c.apart || !slices.Contains(holders, s.self)) {
				s.gather(ctx, c)
				others = s.advertisers(ctx, c.ref.Feed, holders)
			}
			heard = false
		case <-written:
		case <-ruled:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// watch passes on what one source says, and opens the stream again when it is lost.
func (s *Service) watch(ctx context.Context, p peer.ID, q query, news chan<- answer) {
	for pause := firstRetry; ; pause = min(2*pause, lastRewatch) {
		if c, done, err := s.open(ctx, p, watchProtocol, q); err == nil {
			for {
				r, err := stream.Receive[reply](c)
				if err != nil || r.Err.Err() != nil {
					break
				}
				s.noteFork(q.Ref, r.Fork)
				select {
				case news <- answer{reply: r, peer: p}:
					pause = firstRetry
				case <-ctx.Done():
				}
			}
			done()
		}
		if !stream.Sleep(ctx, pause) {
			return
		}
	}
}
