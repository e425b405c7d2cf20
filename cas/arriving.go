package cas

import (
	"sync"

	"github.com/ipfs/go-cid"
)

// Arriving is a fetch under way, whose blocks can be passed on as they come.
// It is safe for concurrent use.
type Arriving struct {
	ended chan struct{}

	mu    sync.RWMutex
	fetch *fetch // nil once no more blocks come
}

// Arriving returns the fetch of an object that is under way on a channel, or nil.
func (s *Store) Arriving(root cid.Cid, channel string) *Arriving {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.arriving[fetchName(root, channel)]
}

// announce lets others follow the fetch. Call end once it is an object, or has failed.
func (f *fetch) announce(root cid.Cid) (end func()) {
	s, name := f.s, fetchName(root, f.opts.Hold.Channel)
	f.arriving.fetch, f.arriving.ended = f, make(chan struct{})
	s.mu.Lock()
	defer s.mu.Unlock()
	s.arriving[name] = &f.arriving
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.arriving, name)
		close(f.arriving.ended)
	}
}

// stop keeps followers from the draft, which is about to be committed or dropped.
func (a *Arriving) stop() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.fetch != nil {
		a.fetch.tell()
	}
	a.fetch = nil
}

// Ended is closed when the object is in the store, or its fetch has failed.
func (a *Arriving) Ended() <-chan struct{} { return a.ended }

// Block returns a block that has arrived, checked by its CRC32C. For any other, it
// returns a channel that is closed when it is worth asking again, or the fetch has Ended.
func (a *Arriving) Block(id cid.Cid) (_ Block, later <-chan struct{}) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	f := a.fetch
	if f == nil {
		return Block{}, a.ended
	}
	later = f.news()
	v := f.ownView()
	v.deep = false
	if b, err := f.blockOf(v, id); err == nil {
		return b, nil
	}
	return Block{}, later
}

// news returns a channel that is closed when the draft gets another block.
func (d *draft) news() <-chan struct{} {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.grown == nil {
		d.grown = make(chan struct{})
	}
	return d.grown
}

func (d *draft) tell() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.tellLocked()
}

func (d *draft) tellLocked() {
	if d.grown != nil {
		close(d.grown)
		d.grown = nil
	}
}
