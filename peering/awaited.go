package peering

import (
	"slices"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
)

const (
	// A copy that begins within freshFor of an upload or a get is a part of it.
	freshFor = 10 * time.Second
	maxFresh = 4096
)

// fresh is a set of objects, each of which stays for freshFor.
type fresh struct {
	noted *lru.Cache[cid.Cid, time.Time]
}

func newFresh() fresh {
	noted, _ := lru.New[cid.Cid, time.Time](maxFresh) // it fails only for a size below 1
	return fresh{noted}
}

func (f fresh) note(id cid.Cid) { f.noted.Add(id, time.Now()) }

func (f fresh) has(id cid.Cid) bool {
	at, ok := f.noted.Peek(id)
	return ok && time.Since(at) < freshFor
}

// awaits reports whether a copy of c is part of a user's transfer, and not repair.
// The upload of a small object can be over before its last holder has the offer.
func (s *Service) awaits(c bond.Commitment) bool {
	return c.Pending() || s.wanted.has(c.Object.CID) || c.Object.DAGSize <= smallObject && s.committed.has(c.Object.CID)
}

// onceTrue returns a check that stays true: a user who comes to wait for a copy waits until its end.
func onceTrue(check func() bool) func() bool {
	var was atomic.Bool
	return func() bool {
		if !was.Load() && check() {
			was.Store(true)
		}
		return was.Load()
	}
}

// repairs reports whether the ledger has p owe an object that it lacks, so that it reads for a copy.
func (s *Service) repairs(p peer.ID, id cid.Cid) bool {
	bags := s.newBagCache()
	all, _ := bags.view.ByCID(id) // with none, it is no copy
	return slices.ContainsFunc(all, func(c bond.Commitment) bool {
		bag, _ := bags.of(c) // one that is gone has no holders
		return !c.Pending() && !slices.Contains(c.Accepted, p) && (slices.Contains(bag.Holders, p) || slices.Contains(c.Damaged, p))
	})
}
