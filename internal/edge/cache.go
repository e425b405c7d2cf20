// Package edge is a gateway's cache of blocks on disk. It has a fixed size, fetches
// each missing block once however many wait for it, and evicts by time-aware least
// recent use: an object goes when its time is up, and a block that was used
// longest ago when another needs its room.
// Nothing in it is the only copy, so nothing is synced, and all is checked when read.
package edge

import (
	"container/list"
	"context"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
)

const (
	// diskBlock is what a file's size is rounded up to.
	diskBlock = 4 << 10
	// The index is in memory, so a cache has up to leastBlocks blocks, or one for each bytesPerBlock if that is more.
	leastBlocks   = 1 << 19
	bytesPerBlock = 256 << 10
	// tendEvery is how often expired objects and idle origins go.
	tendEvery = 5 * time.Second
)

// Key names an object on a channel. Objects share no blocks, so that one can go whole.
type Key struct {
	Channel string
	Root    cid.Cid
}

// Stats describes a cache.
type Stats struct {
	Size, Used int64
	Fetched    int64 // bytes of blocks, since Open
}

// Cache is safe for concurrent use.
type Cache struct {
	dir     string
	size    int64
	log     *slog.Logger
	workers sync.WaitGroup
	checker cas.SpanChecker

	mu      sync.Mutex
	objects map[Key]*Object
	order   list.List // of *entry, the most recently used first
	used    int64     // by the entries, and by blocks that are being written
	fetched int64
	// cramped is set while blocks cannot be written, and fetching ahead is in vain.
	cramped bool
	origins origins
	closed  bool
}

// entry is a block on disk.
type entry struct {
	object  *Object
	id      cid.Cid
	size    int64 // of its file
	stamped time.Time
	place   *list.Element
}

func weight(size int64) int64 { return (size + diskBlock - 1) / diskBlock * diskBlock }

// Open takes over the cache in dir. What it finds there may be used for life
// after its last use. Run must follow.
func Open(dir string, size int64, life time.Duration, log *slog.Logger) (*Cache, error) {
	c := &Cache{dir: dir, size: size, log: log, objects: map[Key]*Object{}}
	c.origins.freed = sync.NewCond(&c.mu)
	if err := c.load(life); err != nil {
		return nil, err
	}
	c.expire(time.Now())
	c.mu.Lock()
	evicted := c.makeRoom(0)
	c.mu.Unlock()
	remove(evicted)
	return c, nil
}

// Run removes what has expired until ctx ends, and then fails all fetches.
func (c *Cache) Run(ctx context.Context) {
	for tick := time.Tick(tendEvery); ctx.Err() == nil; {
		select {
		case now := <-tick:
			c.expire(now)
			c.hangUpIdle(now)
		case <-ctx.Done():
		}
	}
	c.mu.Lock()
	for _, l := range slices.Clone(c.origins.open) {
		c.hangUp(l)
	}
	c.closed = true
	c.origins.freed.Broadcast()
	c.mu.Unlock()
	c.workers.Wait()
}

// Stats returns the present figures.
func (c *Cache) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	return Stats{c.size, c.used, c.fetched}
}

// Keys returns the objects that the cache has a part of.
func (c *Cache) Keys() []Key {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Keys(c.objects))
}

// Has reports whether a block is on disk.
func (c *Cache) Has(key Key, id cid.Cid) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.objects[key] != nil && c.objects[key].blocks[id] != nil
}

// Drop removes an object from the disk. With force it fails those who read it,
// and otherwise it leaves the object to expire once they are done.
func (c *Cache) Drop(key Key, force bool) {
	c.mu.Lock()
	o := c.objects[key]
	now := o != nil && (force || o.readers == 0)
	if now {
		c.forgetObject(o)
	} else if o != nil {
		o.unwanted = true
	}
	c.mu.Unlock()
	if now {
		o.erase()
	}
}

// Empty removes an object's blocks from the disk. Those who read it fetch them anew.
func (c *Cache) Empty(key Key) {
	var files []string
	c.mu.Lock()
	if o := c.objects[key]; o != nil {
		for _, e := range o.blocks {
			c.forget(e)
			files = append(files, o.path(e.id))
		}
	}
	c.mu.Unlock()
	remove(files)
}

// expire removes the objects whose time is up, unless they are being read.
func (c *Cache) expire(now time.Time) {
	c.mu.Lock()
	var gone []*Object
	for _, o := range c.objects {
		if o.readers == 0 && len(o.flights) == 0 && (o.unwanted || now.After(o.until) || len(o.blocks) == 0 && o.line == nil) {
			c.forgetObject(o)
			gone = append(gone, o)
		}
	}
	c.mu.Unlock()
	for _, o := range gone {
		o.erase()
	}
}

func (c *Cache) forgetObject(o *Object) {
	for _, e := range o.blocks {
		c.forget(e)
	}
	if o.dropped = true; o.line != nil {
		c.hangUp(o.line)
	}
	delete(c.objects, o.key)
}

func (c *Cache) forget(e *entry) {
	if e.object.blocks[e.id] == e {
		delete(e.object.blocks, e.id)
		c.order.Remove(e.place)
		c.used -= weight(e.size)
	}
}

func (c *Cache) enter(e *entry) {
	e.object.blocks[e.id], e.place = e, c.order.PushFront(e)
	c.used += weight(e.size)
}

func (c *Cache) fits(more int64) bool {
	return c.used+more <= c.size && int64(c.order.Len()) < max(leastBlocks, c.size/bytesPerBlock)
}

// makeRoom forgets blocks until more bytes fit, and returns their files.
func (c *Cache) makeRoom(more int64) (files []string) {
	for !c.fits(more) && c.order.Len() > 0 {
		e := c.order.Back().Value.(*entry)
		c.forget(e)
		files = append(files, e.object.path(e.id))
	}
	return files
}

func remove(files []string) {
	for _, path := range files {
		_ = os.Remove(path) // what stays is found at the next start
	}
}
