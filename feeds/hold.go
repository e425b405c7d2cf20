package feeds

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

// termWait is how long a new holder waits for the providers that it can do without.
const termWait = ledgerLag + time.Second

// hold fetches what the other holders of a bag have and this one lacks.
func (s *Service) hold(ctx context.Context, bag bond.BagID, t term) error {
	feeds, err := s.ledger.View().Feeds(bag)
	if err != nil {
		return err
	}
	h, err := s.history(bag, nil)
	if err != nil {
		return err
	} else if !h.readyAmong(t.Holders) {
		return s.catchUp(ctx, bag, feeds, t)
	}
	for _, p := range t.Holders {
		if failed := s.copyFeeds(ctx, p, feeds); failed != nil {
			err = fmt.Errorf("node %s: %w", p, failed)
		}
	}
	return err
}

// catchUp makes this node ready for a term. It ends every earlier term that may
// have acknowledged an entry, at a majority of its holders, and copies from them.
func (s *Service) catchUp(ctx context.Context, bag bond.BagID, feeds []bond.Feed, t term) error {
	providers := s.providers()
	answers := s.askTerms(ctx, providers, feeds[0].Key, t)
	open, _ := openTerms(answers)
	for _, later := range open {
		// A height that never comes is no reason to wait.
		if later.Height > t.Height && !sameNodes(later.Holders, t.Holders) && (s.awaitHeight(ctx, later.Height) == nil || !s.ledger.CaughtUp()) {
			return fault.Unavailable.Errorf("the bag has moved again")
		}
	}
	for i, a := range answers {
		held := a.History.CaughtUp > 0 || slices.ContainsFunc(open, func(t term) bool { return slices.Contains(t.Holders, a.peer) })
		if a.ok() && held {
			answers[i].err = s.copyFeeds(ctx, a.peer, feeds)
		}
	}
	open, vouched := openTerms(answers)
	missing := unheard(open, answers)
	for _, p := range missing {
		if slices.Contains(providers, p) && s.provides(p) {
			return fault.Unavailable.Errorf("node %s may have entries that no other has", p)
		}
	}
	if !vouched && 2*count(answers, answer.ok) < len(providers) {
		return fault.Unavailable.Errorf("too few providers answered to tell who held the bag before")
	}
	if len(missing) > 0 { // they are gone for now, and send their copies if they return
		for _, feed := range feeds {
			for _, p := range s.advertisers(ctx, feed.Key, providers) {
				_ = s.copyFeed(ctx, p, feed.Key) // whatever it has is a gain
			}
		}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	h, err := s.history(bag, func(h *history) bool { return h.settle(t) })
	if err == nil && (!h.readyAmong(t.Holders) || slices.ContainsFunc(t.Holders, func(p peer.ID) bool { return !answered(answers, p) })) {
		err = fault.Unavailable.Errorf("the bag has moved again, or a holder did not answer")
	}
	return err
}

// askTerms tells the providers of t and returns their histories, with those of
// the former providers that the histories name.
func (s *Service) askTerms(ctx context.Context, providers []peer.ID, feed ID, t term) []answer {
	ask := func(of []peer.ID, enough func([]answer) bool) []answer {
		ctx, cancel := context.WithTimeout(ctx, termWait)
		defer cancel()
		return s.poll(ctx, of, termsProtocol, s.serveTerms, query{Ref: Ref{Feed: feed}, Term: &t}, stragglerWait, enough)
	}
	answers := ask(providers, func(answers []answer) bool {
		open, vouched := openTerms(answers)
		return vouched && answered(answers, s.self) && len(unheard(open, answers)) == 0
	})
	open, _ := openTerms(answers)
	former := slices.DeleteFunc(unheard(open, answers), func(p peer.ID) bool { return slices.Contains(providers, p) })
	return append(answers, ask(former, func([]answer) bool { return false })...)
}

func (s *Service) copyFeeds(ctx context.Context, p peer.ID, feeds []bond.Feed) error {
	for i := 0; i < len(feeds) && p != s.self; i++ {
		if err := s.copyFeed(ctx, p, feeds[i].Key); err != nil {
			return err
		}
	}
	return nil
}

// copyFeed pulls every subfeed that p has.
func (s *Service) copyFeed(ctx context.Context, p peer.ID, id ID) error {
	list := func(after *Subfeed) ([]listed, error) {
		r, err := s.ask(ctx, p, listProtocol, query{Ref: Ref{Feed: id}, After: after})
		if err == nil && after == nil {
			_, err = s.keepSealed(id, r.Sealed)
		}
		return r.Subfeeds, err
	}
	return eachSubfeed(list, func(l listed) error {
		ref := Ref{id, l.Subfeed}
		if l.Forked && s.Fork(ref) == nil {
			if _, err := s.ask(ctx, p, headProtocol, query{Ref: ref}); err != nil { // for its proof
				return err
			}
		}
		for {
			err := s.pull(ctx, p, ref, l.Head, nil)
			f := forkIn(err)
			if f == nil {
				return err
			}
			if d, err := s.leaveBranch(ctx, f, false); d.Count == 0 {
				return err
			}
		}
	})
}
