package peering

import (
	"bytes"
	"container/list"
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// minWeight is the least that an entry counts for, so that the cache's size
	// bounds their number too.
	minWeight = 4 << 10
	// keyedScope ends the channel's name in the hold of an entry that has a key,
	// its label. Requests for files do not reach that scope.
	keyedScope = "/keyed"
)

// cache is this provider's part of the channel's cache: the objects that it
// holds as cas.Cached. The store's holds are the record, and this is their
// order of use, which starts afresh with the node.
type cache struct {
	load func() error

	mu      sync.Mutex
	order   list.List // of *cacheEntry, the most recently used first
	entries map[cacheName]*list.Element
	used    int64 // by the entries, and by those on their way
}

type cacheEntry struct {
	id     cid.Cid
	hold   cas.Hold
	weight int64
}

// cacheName is a file's CID, or else a key.
type cacheName struct {
	file cid.Cid
	key  string
}

func (e *cacheEntry) name() cacheName {
	if strings.HasSuffix(e.hold.Channel, keyedScope) {
		return cacheName{key: e.hold.Label}
	}
	return cacheName{file: e.id}
}

func (s *Service) newCache() *cache {
	c := &cache{entries: map[cacheName]*list.Element{}}
	c.load = sync.OnceValue(func() error {
		for held, err := range s.store.List() {
			if err != nil {
				return err
			}
			for _, h := range held.Holds {
				if strings.TrimSuffix(h.Channel, keyedScope) == s.channel && h.Reason == cas.Cached {
					c.mu.Lock() // not throughout: each request for blocks takes it
					err := s.enter(held.Object, h)
					if c.mu.Unlock(); err != nil {
						return err
					}
				}
			}
		}
		return nil
	})
	return c
}

// touch marks an entry as used, if there is one, and returns its object.
func (c *cache) touch(name cacheName) (cid.Cid, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e, ok := c.entries[name]
	if !ok {
		return cid.Undef, false
	}
	c.order.MoveToFront(e)
	return e.Value.(*cacheEntry).id, true
}

// enter lists an object that has just got its hold. The cache's lock is held.
func (s *Service) enter(o cas.Object, h cas.Hold) error {
	c := s.cache
	entry := &cacheEntry{id: o.CID, hold: h, weight: max(o.DAGSize, minWeight)}
	if old, ok := c.entries[entry.name()]; ok && old.Value.(*cacheEntry).id == o.CID {
		c.forget(old)
	} else if ok {
		if err := s.evict(old); err != nil {
			return err
		}
	}
	c.entries[entry.name()] = c.order.PushFront(entry)
	c.used += entry.weight
	return nil
}

func (c *cache) forget(e *list.Element) {
	entry := c.order.Remove(e).(*cacheEntry)
	delete(c.entries, entry.name())
	c.used -= entry.weight
}

// evict drops the cache's hold only: what the node keeps for another reason stays.
func (s *Service) evict(e *list.Element) error {
	entry := e.Value.(*cacheEntry)
	if err := s.release(entry.hold, entry.id); err != nil {
		return err
	}
	s.cache.forget(e)
	return nil
}

// cacheLimit is the channel's cache-size on an active provider, and else 0.
func (s *Service) cacheLimit() (int64, error) {
	view := s.ledger.View()
	me, err := view.MemberByNode(s.self)
	if errors.Is(err, fault.NotFound) || err == nil && me.State != bond.StateActive {
		return 0, nil
	}
	channel, failed := view.Channel()
	return channel.Settings.CacheSize, errors.Join(err, failed)
}

// reserve evicts until weight more bytes fit, and counts them as used.
func (s *Service) reserve(weight int64) error {
	limit, err := s.cacheLimit()
	if err = errors.Join(err, s.cache.load()); err != nil {
		return err
	}
	if weight > limit {
		return fault.Refused.Errorf("%d bytes do not fit this node's cache of %d", weight, limit)
	}
	c := s.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.used+weight > limit && c.order.Len() > 0 {
		if err := s.evict(c.order.Back()); err != nil {
			return err
		}
	}
	if weight > 0 && c.used+weight > limit {
		return fault.Unavailable.Errorf("this node's cache is full of what is still arriving")
	}
	c.used += weight
	return nil
}

// fill makes room for size bytes, and has put bring an object under h.
func (s *Service) fill(size int64, h cas.Hold, put func() (cas.Object, error)) error {
	weight := max(size, minWeight)
	if err := s.reserve(weight); err != nil {
		return err
	}
	object, err := put()
	c := s.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.used -= weight; err != nil {
		return err
	}
	// An eviction of the same object may have come in between.
	if held, err := s.store.Stat(object.CID); err != nil || !slices.Contains(held.Holds, h) {
		return fault.Unavailable.Errorf("%s was evicted as it arrived", object.CID)
	}
	return s.enter(object, h)
}

// trimCache keeps the cache within its size as that changes.
func (s *Service) trimCache(ctx context.Context) {
	for last := int64(-1); ; {
		changed := s.ledger.Changed()
		if limit, err := s.cacheLimit(); err == nil && limit != last && s.ledger.CaughtUp() {
			last = limit
			if err := s.reserve(0); err != nil {
				s.log.Warn("cannot trim the cache", "err", err)
			}
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

// KeepCached durably puts data in this provider's cache under key, in place of
// what the key had. Only Cached finds it: it is not advertised, or served as a file.
func (s *Service) KeepCached(ctx context.Context, key string, data []byte) error {
	h := cas.Hold{Channel: s.channel + keyedScope, Reason: cas.Cached, Label: key}
	// With the key in front, no two keys share an object, and so a hold.
	return s.fill(int64(len(key)+len(data)), h, func() (cas.Object, error) {
		return s.store.PutStream(ctx, io.MultiReader(strings.NewReader(key+"\n"), bytes.NewReader(data)), cas.PutOptions{Hold: h})
	})
}

// Cached returns what KeepCached was given, or fault.NotFound once it is evicted.
func (s *Service) Cached(ctx context.Context, key string) ([]byte, error) {
	c := s.cache
	if err := c.load(); err != nil {
		return nil, err
	}
	id, ok := c.touch(cacheName{key: key})
	if !ok {
		return nil, fault.NotFound.Errorf("%q is not in the cache", key)
	}
	reader, err := s.store.Reader(id, s.channel+keyedScope)
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	var data bytes.Buffer
	if err := cas.Read(ctx, reader, id, int64(len(key))+1, -1, &data); errors.Is(err, fault.Corrupt) {
		return nil, fault.NotFound.Errorf("%q is damaged in the cache", key)
	} else if err != nil {
		return nil, err
	}
	return data.Bytes(), nil
}
