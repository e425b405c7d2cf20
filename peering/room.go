package peering

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// leastRoom is what a provider needs to stop counting as full.
	leastRoom = 1 << 20
	// forgetFull is how long it waits for room for a bag that it has given up.
	// Without that, two small providers would hand a large bag to and fro.
	forgetFull = time.Hour
	// maxGivenUp is how many bags one transaction gives up.
	maxGivenUp = 64
)

// room remembers what did not fit in the store.
type room struct {
	mu     sync.Mutex
	bags   map[bond.BagID]bool
	needed int64 // by the largest of the objects
	at     time.Time
}

func (r *room) lacks(c bond.Commitment) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.bags) < maxGivenUp {
		r.bags[c.Bag] = true
	}
	r.needed, r.at = max(r.needed, c.Object.DAGSize), time.Now()
}

// take returns the bags that have not fitted since the last call, and the room
// that would end the shortage.
func (r *room) take() (bags []bond.BagID, needed int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	bags = slices.Sorted(maps.Keys(r.bags))
	if clear(r.bags); time.Since(r.at) > forgetFull {
		r.needed = 0
	}
	return bags, max(r.needed, leastRoom)
}

// declareRoom tells the ledger when this provider is full, so that the bags that
// it cannot finish go elsewhere, and when it has room again.
func (s *Service) declareRoom(ctx context.Context) {
	for stream.Sleep(ctx, firstRetry) {
		bags, needed := s.room.take()
		me, _ := s.ledger.View().MemberByNode(s.self)
		var err error
		switch {
		case me.Role != bond.RoleProvider || !s.ledger.CaughtUp():
		case len(bags) > 0:
			err = s.ledger.Submit(ctx, s.key, bond.SetFull{Full: true, Bags: bags})
		case me.Full && s.store.Room() >= needed:
			err = s.ledger.Submit(ctx, s.key, bond.SetFull{})
		}
		if err != nil {
			s.log.Debug("cannot tell the ledger of this node's room", "err", err)
		}
	}
}
