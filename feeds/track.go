package feeds

import (
	"context"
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
	// bagsAtOnce is how many bags' feeds are compared at one time.
	bagsAtOnce = 8
)

// bags has a goroutine for each bag with feeds. The others cost nothing.
type bags struct {
	turns chan struct{} // has an element for each bag that is being worked on

	mu    sync.Mutex
	wakes map[bond.BagID]chan struct{}
}

// wake has a bag seen to now, if it is known to have feeds.
func (b *bags) wake(id bond.BagID) (known bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	select {
	case b.wakes[id] <- struct{}{}:
	default:
	}
	return b.wakes[id] != nil
}

// trackBags follows the ledger's events.
func (s *Service) trackBags(ctx context.Context) {
	updates := s.ledger.Watch(ctx)
	s.noteAllBags()
	for u := range updates {
		all := u.Gap
		for _, e := range u.Events {
			all = all || e.Kind == bond.ProvidersChanged
			if e.Kind == bond.FeedRegistered || e.Kind == bond.BagMoved && s.bags.wake(e.Bag) {
				s.noteBag(e.Bag)
			}
		}
		if all {
			s.noteAllBags()
		}
	}
}

func (s *Service) noteAllBags() {
	var last bond.BagID
	for feed, err := range s.ledger.View().AllFeeds() {
		if err != nil {
			s.log.Error("cannot list the channel's feeds", "err", err)
		} else if feed.Bag != last {
			last = feed.Bag
			s.noteBag(feed.Bag)
		}
	}
}

// noteBag has a bag with feeds seen to. Every provider, holder or not, records
// its term, so that the next holders hear of it even if all of these are off.
func (s *Service) noteBag(id bond.BagID) {
	t, err := s.present(id)
	if m, _ := s.ledger.View().MemberByNode(s.self); err == nil && m.Role == bond.RoleProvider {
		_, err = s.history(id, func(h *history) bool {
			return (len(h.Terms) == 0 || !sameNodes(h.Terms[len(h.Terms)-1].Holders, t.Holders)) && h.add(t)
		})
	}
	if err != nil {
		s.log.Error("cannot record who holds a bag's feeds", "bag", id, "err", err)
	}
	if s.bags.wake(id) {
		return
	}
	wake := make(chan struct{}, 1)
	s.bags.mu.Lock()
	s.bags.wakes[id] = wake
	s.bags.mu.Unlock()
	s.server.Go(func(ctx context.Context) { s.tend(ctx, id, wake) })
}

// tend keeps a bag's feeds while this node holds it, and otherwise offers its
// copies to each new set of holders.
func (s *Service) tend(ctx context.Context, bag bond.BagID, wake <-chan struct{}) {
	var offeredTo []peer.ID
	for retry := firstRetry; ; {
		select {
		case s.bags.turns <- struct{}{}:
		case <-ctx.Done():
			return
		}
		var again <-chan time.Time
		t, err := s.present(bag)
		switch {
		case err != nil:
		case slices.Contains(t.Holders, s.self):
			err, again, offeredTo = s.hold(ctx, bag, t), time.After(compareEvery), nil
		case !sameNodes(offeredTo, t.Holders):
			if err = s.offerBag(ctx, bag, t.Holders); err == nil {
				offeredTo = t.Holders
			}
		}
		<-s.bags.turns
		if err != nil {
			s.log.Debug("a bag's feeds are not level yet", "bag", bag, "err", err)
			again, retry = time.After(retry), min(2*retry, compareEvery)
		} else {
			retry = firstRetry
		}
		select {
		case <-again:
		case <-wake:
			retry = firstRetry
		case <-ctx.Done():
			return
		}
	}
}
