package edge

import (
	"bytes"
	"context"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

var (
	errDropped = fault.NotFound.Errorf("it was removed from the channel")
	errClosed  = fault.Unavailable.Errorf("the node is stopping")
)

// Object gives the blocks of one object, from the disk or from its origin. The
// cache's lock guards it.
type Object struct {
	cache *Cache
	key   Key
	dir   string

	dial    func() Origin
	line    *line
	blocks  map[cid.Cid]*entry
	flights map[cid.Cid]*flight
	until   time.Time
	readers int
	// An unwanted object goes as soon as no one reads it.
	unwanted, dropped bool
}

// flight is the one fetch of a block.
type flight struct {
	done  chan struct{}
	users int // the fetch and those who wait for it; the last releases the block
	cas.Answer
}

func (c *Cache) newObject(key Key, dir string) *Object {
	return &Object{cache: c, key: key, dir: dir, blocks: map[cid.Cid]*entry{}, flights: map[cid.Cid]*flight{}}
}

// Use opens an object until Close, and lets the cache keep it until a time at
// least. It reports whether the object is new to the cache.
func (c *Cache) Use(key Key, until time.Time, dial func() Origin) (_ *Object, fresh bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	o, known := c.objects[key]
	if !known {
		o = c.newObject(key, c.newFolder(key))
		c.objects[key] = o
	}
	o.readers++
	o.dial = dial
	o.extend(until)
	return o, !known
}

func (o *Object) extend(until time.Time) {
	if until.After(o.until) {
		o.until = until
	}
}

// Close ends one Use.
func (o *Object) Close() {
	o.cache.mu.Lock()
	defer o.cache.mu.Unlock()
	o.readers--
}

// Prefetch starts to bring a block to the disk, unless it is there or on its way.
func (o *Object) Prefetch(w cas.Want) {
	c := o.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := o.blocks[w.CID]; e != nil {
		c.order.MoveToFront(e.place) // or the blocks fetched after it would push it out
	} else if !c.cramped {
		_, _ = o.fetch(w) // whoever needs the block hears why not
	}
}

// Get waits for a block. With asSpan, a large one stays in its file.
func (o *Object) Get(ctx context.Context, w cas.Want, asSpan bool) (cas.Span, error) {
	c := o.cache
	for ctx.Err() == nil {
		if s, ok := o.read(w.CID, asSpan); ok {
			return s, nil
		}
		c.mu.Lock()
		if o.blocks[w.CID] != nil { // it has just come
			c.mu.Unlock()
			continue
		}
		f, err := o.fetch(w)
		if err == nil {
			f.users++
		}
		c.mu.Unlock()
		if err != nil {
			return cas.Span{}, err
		}
		return o.await(ctx, f, w.CID, asSpan)
	}
	return cas.Span{}, ctx.Err()
}

func (o *Object) await(ctx context.Context, f *flight, id cid.Cid, asSpan bool) (cas.Span, error) {
	defer o.cache.leave(f)
	select {
	case <-f.done:
	case <-ctx.Done():
		return cas.Span{}, ctx.Err()
	}
	if f.Err != nil {
		return cas.Span{}, f.Err
	}
	if s, ok := o.read(id, asSpan); ok {
		return s, nil
	}
	b, err := cas.Verify(id, bytes.Clone(f.Block.Bytes())) // there was no room for it
	return cas.Span{Block: b}, err
}

func (c *Cache) leave(f *flight) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f.users--; f.users == 0 {
		f.Block.Release()
	}
}

// fetch returns the block's flight, which it starts if need be. The cache's lock is held.
func (o *Object) fetch(w cas.Want) (*flight, error) {
	c := o.cache
	switch f := o.flights[w.CID]; {
	case o.dropped:
		return nil, errDropped
	case c.closed:
		return nil, errClosed
	case f != nil:
		return f, nil
	}
	f := &flight{done: make(chan struct{}), users: 1}
	o.flights[w.CID] = f
	answer := o.ask(w)
	c.workers.Go(func() {
		defer c.leave(f)
		if f.Answer = answer(); f.Err == nil {
			o.keep(w.CID, f.Block.Bytes())
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(o.flights, w.CID)
		close(f.done)
	})
	return f, nil
}
