package peering

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

// maxQueuedCaching bounds the shared objects that wait to be cached.
const maxQueuedCaching = 64

// suggestCaching tells one provider that a shared object was asked for.
func (s *Service) suggestCaching(l lead) {
	root := l.place.Root
	view := s.ledger.View()
	channel, err := view.Channel()
	if _, _, unheld := Accepted(view, cas.Name{CID: root.CID}); err != nil || unheld == nil || root.DAGSize > channel.Settings.CacheSize {
		return
	}
	s.server.Go(func(ctx context.Context) {
		for _, p := range inOrderFor(s.providers(), root.CID) {
			if p == s.self {
				s.queueCaching(root.CID)
				return
			}
			if _, err := stream.Ask[fault.Wire](ctx, s.net, p, cacheProtocol, opening{root.CID}); err == nil {
				return
			}
		}
	})
}

func (s *Service) handleCache(_ context.Context, c *stream.Conn) error {
	asked, err := stream.Receive[opening](c)
	if err != nil {
		return err
	}
	refusal := s.ledger.View().Permits(c.Peer, bond.RequestFiles)
	if refusal == nil && asked.Root.Defined() {
		s.queueCaching(asked.Root)
	}
	return stream.Send(c, fault.ToWire(refusal))
}

func (s *Service) queueCaching(id cid.Cid) {
	select {
	case s.caching <- id:
	default:
	}
}

// cacheShared fetches what was asked for, one object at a time.
func (s *Service) cacheShared(ctx context.Context) {
	for {
		select {
		case id := <-s.caching:
			if err := s.cacheOne(ctx, id); err != nil {
				s.log.Debug("did not cache a shared object", "cid", id, "err", err)
			}
		case <-ctx.Done():
			return
		}
	}
}

func (s *Service) cacheOne(ctx context.Context, id cid.Cid) error {
	if err := s.cache.load(); err != nil {
		return err
	}
	if _, cached := s.cache.touch(cacheName{file: id}); cached {
		return nil
	}
	return s.follow(ctx, cas.Name{CID: id}, onceTrue(func() bool { return s.wanted.has(id) }), func(l lead, src cas.Source) error {
		if l.claimed == nil {
			return nil // it is in a bag
		}
		root, h := l.place.Root, s.hold(cas.Cached, "")
		if refusal := s.Screen(ctx, root, root.CID, true); refusal != nil {
			return refusal // before anything is evicted for it
		}
		return s.fill(root.DAGSize, h, func() (cas.Object, error) {
			object, err := s.store.Fetch(ctx, src, id, cas.FetchOptions{
				Hold: h, MaxSize: root.Size, MaxDAGSize: root.DAGSize, Graph: root.Graph, Blacklist: s.lists.forFetch(),
			})
			if err == nil {
				s.advertiseLater(object)
			}
			return object, err
		})
	})
}

// evictListed takes out of the cache each object that is or contains something on this node's lists.
func (s *Service) evictListed(ctx context.Context) error {
	c := s.cache
	if err := c.load(); err != nil {
		return err
	}
	c.mu.Lock()
	names := slices.Collect(maps.Keys(c.entries))
	c.mu.Unlock()
	var errs []error
	for _, name := range names {
		if name.file.Defined() && listed(s.lists.Check(ctx, name.file, name.file, true)) != nil {
			c.mu.Lock()
			if e, ok := c.entries[name]; ok {
				errs = append(errs, s.evict(e))
			}
			c.mu.Unlock()
		}
	}
	return errors.Join(errs...)
}
