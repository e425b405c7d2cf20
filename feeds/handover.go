package feeds

import (
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

// HandedOver returns nil once all present holders of each feed of which this
// node has entries hold it at least as far. It sends them what they lack. Any
// other outcome is fault.Unavailable, and says what is awaited.
func (s *Service) HandedOver(ctx context.Context) error {
	ids, err := s.store.feeds(s.scope)
	if err != nil {
		return err
	}
	var first error
	waiting, away := 0, map[peer.ID]error{}
	for _, id := range ids {
		if err := s.handOver(ctx, id, away); err != nil {
			if waiting++; first == nil {
				first = err
			}
		}
	}
	if waiting == 0 {
		return nil
	}
	return fault.Unavailable.Errorf("%d of the %d feeds on this node are not with all their holders yet: %s", waiting, len(ids), first.Error())
}

func (s *Service) handOver(ctx context.Context, id ID, away map[peer.ID]error) error {
	holders, err := holdersOf(s.ledger.View(), id)
	switch {
	case errors.Is(err, fault.NotFound):
		return nil
	case err != nil:
		return err
	case len(holders) == 0:
		return fmt.Errorf("%s has no holder", id.URI())
	}
	if err := s.offer(ctx, id, holders, away); err != nil {
		return err
	}
	if now, err := holdersOf(s.ledger.View(), id); err != nil || sameNodes(now, holders) {
		return err
	}
	return fmt.Errorf("%s has just moved again", id.URI())
}

// offerBag sends a bag's holders what they lack of the feeds that this node
// once held, or writes. They may have started without it while it was off.
func (s *Service) offerBag(ctx context.Context, bag bond.BagID, holders []peer.ID) error {
	h, err := s.history(bag, nil)
	if err != nil {
		return err
	}
	feeds, err := s.ledger.View().Feeds(bag)
	away := map[peer.ID]error{}
	for _, feed := range feeds {
		if _, writes := s.published.Load(ID(feed.Key)); writes || h.CaughtUp > 0 {
			if failed := s.offer(ctx, feed.Key, holders, away); err == nil {
				err = failed
			}
		}
	}
	return err
}

// offer brings each holder level with this node. It skips those that are away, and adds to them.
func (s *Service) offer(ctx context.Context, id ID, holders []peer.ID, away map[peer.ID]error) (err error) {
	for _, p := range holders {
		if p != s.self && away[p] == nil {
			away[p] = s.sendFeed(ctx, p, id)
		}
		if away[p] != nil && err == nil {
			err = fmt.Errorf("%s awaits node %s: %w", id.URI(), p, away[p])
		}
	}
	return err
}

// sendFeed gives p the sealed key and each subfeed, as far as it lacks them. Of
// a subfeed in which the two have parted, p gets the proof.
func (s *Service) sendFeed(ctx context.Context, p peer.ID, id ID) error {
	sealed, err := s.keepSealed(id, nil)
	if err != nil {
		return err
	}
	theirs := map[Subfeed]head{}
	err = eachSubfeed(func(after *Subfeed) ([]listed, error) {
		r, err := s.ask(ctx, p, listProtocol, query{Ref: Ref{Feed: id}, After: after})
		if err == nil && r.Sealed == nil && sealed != nil {
			_, err = s.ask(ctx, p, headProtocol, query{Ref: Ref{Feed: id}, Sealed: sealed})
		}
		return r.Subfeeds, err
	}, func(l listed) error {
		ours, err := s.store.head(s.scope, Ref{id, l.Subfeed})
		if ours.Length > 0 {
			theirs[l.Subfeed] = l.Head
		}
		return err
	})
	if err != nil {
		return err
	}
	return s.store.eachLog(s.scope, id, func(ref Ref, ours head) error {
		if theirs[ref.Subfeed] == ours {
			return nil
		}
		// If p has more, the last entry from here shows whether they agree.
		r, err := s.push(ctx, p, ref, min(theirs[ref.Subfeed].Length, ours.Length-1), ours.Length)
		if errors.Is(err, fault.Corrupt) && r.Fork.proves(ref) {
			return nil
		}
		return err
	})
}
