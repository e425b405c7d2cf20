package peering

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// leastRoom is what a provider needs to stop counting as full.
	leastRoom = 1 << 20
	// forgetFull is how long it remembers an object that it could not store.
	// Without that, two small providers would hand a large bag to and fro.
	forgetFull = time.Hour
	// brokenAfter is how often a write fails, for a cause other than room, before
	// the provider gives up the bag.
	brokenAfter = 4
	// maxUnstored bounds the objects remembered, and so the bags that one transaction gives up.
	maxUnstored = 64
)

// room remembers what the store could not take.
type room struct {
	mu       sync.Mutex
	unstored map[bond.Serial]unstored
}

type unstored struct {
	full     bool // as against broken
	failures int
	at       time.Time
	fresh    bool // its bag is yet to be given up
}

// note takes the outcome of a fetch. A failure of the sources says nothing of the store.
func (r *room) note(c bond.Commitment, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	last, known := r.unstored[c.Serial]
	switch kind := fault.Of(err); {
	case err == nil:
		delete(r.unstored, c.Serial)
	case c.Pending() || errors.Is(err, context.Canceled) || kind != fault.Other && kind != fault.Refused:
	case known || len(r.unstored) < maxUnstored:
		r.unstored[c.Serial] = unstored{errors.Is(err, cas.ErrFull), last.failures + 1, time.Now(), true}
	}
}

// shortage returns the bags to give up now, and whether there is still something
// that the store cannot take.
func (r *room) shortage(view bond.View, free int64) (bags []bond.BagID, short bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, n := range slices.Sorted(maps.Keys(r.unstored)) {
		u := r.unstored[n]
		c, err := view.BySerial(n)
		switch {
		case err != nil || time.Since(u.at) > forgetFull || u.full && !u.fresh && free >= c.Object.DAGSize+leastRoom:
			delete(r.unstored, n)
		case u.full || u.failures >= brokenAfter:
			if short = true; u.fresh && !slices.Contains(bags, c.Bag) {
				bags = append(bags, c.Bag)
			}
			u.fresh = false
			r.unstored[n] = u
		}
	}
	return bags, short || free < leastRoom
}

// declareRoom tells the ledger when this provider is full or cannot write, so
// that the bags that it cannot finish go elsewhere, and when that is over.
func (s *Service) declareRoom(ctx context.Context) {
	for stream.Sleep(ctx, firstRetry) {
		view := s.ledger.View()
		me, _ := view.MemberByNode(s.self)
		if me.Role != bond.RoleProvider || !s.ledger.CaughtUp() {
			continue
		}
		if bags, short := s.room.shortage(view, s.store.Room()); len(bags) > 0 || me.Full && !short {
			if err := s.ledger.Submit(ctx, s.key, bond.SetFull{Full: short, Bags: bags}); err != nil {
				s.log.Debug("cannot tell the ledger of this node's room", "err", err)
			}
		}
	}
}
