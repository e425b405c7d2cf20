package feeds

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
)

const (
	// compareEvery is how often a holder compares its feeds with the others'.
	compareEvery = 30 * time.Second
	// firstRetry is the pause after a comparison that missed someone. It doubles.
	firstRetry = 100 * time.Millisecond
)

// bags is what this node knows of the bags that it holds.
type bags struct {
	moved chan struct{} // tells keepBags of a bag that is not ready

	mu sync.Mutex
	// ready has the bags whose feeds this node has caught up on since it became
	// their holder. It is on disk too. Feeds that come later start with it.
	ready map[bond.BagID]bool
}

func (b *bags) isReady(id bond.BagID) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.ready[id]
}

// markReady adds to the ready bags, and drops those that this node holds no more.
func (s *Service) markReady(add ...bond.BagID) error {
	s.bags.mu.Lock()
	defer s.bags.mu.Unlock()
	key := tableBags.key(s.scope[:])
	held, err := s.ledger.View().BagsOf(s.self)
	if err == nil && s.bags.ready == nil {
		s.bags.ready, err = load[map[bond.BagID]bool](s.store.db, key)
	}
	if err != nil {
		return err
	}
	ready := map[bond.BagID]bool{}
	for _, id := range held {
		if s.bags.ready[id] || slices.Contains(add, id) {
			ready[id] = true
		}
	}
	if !maps.Equal(ready, s.bags.ready) {
		if err := save(s.store.db, key, ready); err != nil {
			return err
		}
	}
	s.bags.ready = ready
	return nil
}

// trackBags follows the ledger. A bag with no feeds is ready at once.
func (s *Service) trackBags(ctx context.Context) {
	var behind []bond.BagID
	for {
		changed, view := s.ledger.Changed(), s.ledger.View()
		var empty, waiting []bond.BagID
		held, err := view.BagsOf(s.self)
		for _, id := range slices.DeleteFunc(held, s.bags.isReady) {
			if feeds, err := view.Feeds(id); err == nil && len(feeds) == 0 {
				empty = append(empty, id)
			} else {
				waiting = append(waiting, id)
			}
		}
		if err := errors.Join(err, s.markReady(empty...)); err != nil {
			s.log.Error("cannot record which feeds this node holds", "err", err)
		}
		if len(waiting) > 0 && !slices.Equal(waiting, behind) {
			select {
			case s.bags.moved <- struct{}{}:
			default:
			}
		}
		behind = waiting
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

// keepBags fetches what the other holders have and this one lacks.
func (s *Service) keepBags(ctx context.Context) {
	for retry := firstRetry; ; {
		pause := compareEvery
		if !s.compareBags(ctx) {
			pause, retry = retry, min(2*retry, compareEvery)
		} else {
			retry = firstRetry
		}
		select {
		case <-time.After(pause):
		case <-s.bags.moved:
			retry = firstRetry
		case <-ctx.Done():
			return
		}
	}
}

// compareBags reports whether it reached every holder of every feed.
func (s *Service) compareBags(ctx context.Context) bool {
	view := s.ledger.View()
	held, err := view.BagsOf(s.self)
	whole, away := err == nil, map[peer.ID]bool{}
	for _, id := range held {
		view = s.ledger.View() // a pass can outlast a snapshot
		bag, err := view.Bag(id)
		feeds, failed := view.Feeds(id)
		ready, caughtUp := s.bags.isReady(id), errors.Join(err, failed) == nil
		for _, feed := range feeds {
			caughtUp = ctx.Err() == nil && s.catchUp(ctx, feed.Key, bag.Holders, ready, away) && caughtUp
		}
		if caughtUp && !ready {
			caughtUp = s.markReady(id) == nil
		}
		whole = whole && caughtUp
	}
	return whole && len(away) == 0
}

// catchUp copies a feed from its other holders, and if this one is new, from
// whoever may have held it before. It skips the peers that are away, and adds
// to them. It reports whether no acknowledged entry can have been missed.
func (s *Service) catchUp(ctx context.Context, id ID, holders []peer.ID, ready bool, away map[peer.ID]bool) bool {
	var settled int // other holders that had caught up themselves
	copyFrom := func(sources []peer.ID) (all bool) {
		all = true
		for _, p := range sources {
			if p != s.self && !away[p] {
				if ready, err := s.copyFeed(ctx, p, id); err != nil {
					s.log.Debug("cannot compare a feed", "feed", id, "peer", p, "err", err)
					away[p] = true
				} else if ready && slices.Contains(holders, p) {
					settled++
				}
			}
			all = all && !away[p]
		}
		return all
	}
	allHolders := copyFrom(holders)
	if ready || settled >= majority(holders) {
		return true
	}
	providers := s.providers()
	allProviders := copyFrom(slices.DeleteFunc(slices.Clone(providers), func(p peer.ID) bool { return slices.Contains(holders, p) }))
	copyFrom(s.advertisers(ctx, id, providers))
	return allHolders && (settled > 0 || allProviders)
}

// copyFeed pulls every subfeed that p has, and reports whether p is ready.
func (s *Service) copyFeed(ctx context.Context, p peer.ID, id ID) (ready bool, _ error) {
	list := func(after *Subfeed) ([]listed, error) {
		r, err := s.ask(ctx, p, listProtocol, query{Ref: Ref{Feed: id}, After: after})
		if err == nil && after == nil {
			ready = r.Ready
			_, err = s.keepSealed(id, r.Sealed)
		}
		return r.Subfeeds, err
	}
	err := eachSubfeed(list, func(l listed) error {
		ref := Ref{id, l.Subfeed}
		if l.Forked && s.Fork(ref) == nil {
			if _, err := s.ask(ctx, p, headProtocol, query{Ref: ref}); err != nil { // for its proof
				return err
			}
		}
		if err := s.pull(ctx, p, ref, l.Head, nil); forkIn(err) == nil {
			return err
		}
		return nil
	})
	return ready, err
}
