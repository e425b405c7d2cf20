package peering

import (
	"context"
	"errors"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
)

// freeAtOnce is how many objects are freed together. An upload of one of them waits for all.
const freeAtOnce = 128

// hasRemovals reports whether this node has removals to act on, or cannot tell.
func (s *Service) hasRemovals(view bond.View) bool {
	some, err := firstOf(view.Removals(s.self, 0), 1)
	return err != nil || len(some) > 0
}

// passAfterRemovals has this node go through the ledger after them, for what they have left.
func (s *Service) passAfterRemovals() {
	if !s.lookAgain.Swap(true) {
		signal(s.removals)
	}
}

// abandonUnowed drops what has arrived of objects whose bags moved on while
// their copying was cut short. The ledger has no record of those, so no Removal comes.
func (s *Service) abandonUnowed() error {
	unfinished, err := s.store.Unfinished(s.channel)
	for _, id := range unfinished {
		owes, failed := s.ledger.View().Owes(s.self, id)
		if failed == nil && !owes {
			failed = s.store.Abandon(id, s.channel)
		}
		err = errors.Join(err, failed)
	}
	return err
}

// freeRemoved acts on this node's removals as they come.
func (s *Service) freeRemoved(ctx context.Context) {
	for delay := firstRetry; s.ledger.WaitCaughtUp(ctx); {
		var again <-chan time.Time
		if left, err := s.freeAll(ctx); err != nil && ctx.Err() == nil {
			s.log.Warn("cannot free what was removed; will try again", "err", err)
			again, delay = time.After(delay), min(2*delay, lastRetry)
		} else if delay = firstRetry; left {
			again = time.After(delay)
		} else if s.lookAgain.Swap(false) {
			s.duties.pass(sometime)
		}
		select {
		case <-s.removals:
		case <-again:
		case <-ctx.Done():
			return
		}
	}
}

// freeAll reports whether it had to leave some objects that are being worked on.
func (s *Service) freeAll(ctx context.Context) (left bool, _ error) {
	var done []uint64
	for from := uint64(0); ; {
		page, err := firstOf(s.ledger.View().Removals(s.self, from), freeAtOnce)
		if err != nil {
			return left, err
		}
		freed, err := s.free(page)
		if err != nil {
			return left, err
		}
		left, done = left || len(freed) < len(page), append(done, freed...)
		last := len(page) < freeAtOnce
		if len(done) > 0 && (last || len(done) >= 2*batchSize) {
			err, done = s.ledger.Submit(ctx, s.key, bond.Release{Removals: done}), nil
		}
		if err = errors.Join(err, ctx.Err()); err != nil || last {
			return left, err
		}
		from = page[freeAtOnce-1].ID + 1
	}
}

// free drops the objects, and any part of them that has arrived, unless this
// node owes them on other grounds. It returns the removals that it dealt with.
func (s *Service) free(removals []bond.Removal) (done []uint64, _ error) {
	seized := map[cid.Cid]bool{}
	for _, r := range removals {
		if !seized[r.CID] {
			release := s.jobs.seize(r.CID)
			if release == nil {
				continue
			}
			defer release()
		}
		seized[r.CID], done = true, append(done, r.ID)
	}
	var unwanted []cid.Cid
	began, view := time.Now(), s.ledger.View()
	for id := range seized {
		if owes, err := view.Owes(s.self, id); err != nil {
			return nil, err
		} else if !owes {
			if _, err := s.store.Stat(id); err != nil {
				if err := s.store.Abandon(id, s.channel); err != nil {
					return nil, err
				}
			}
			unwanted = append(unwanted, id)
			s.duties.done(id, began)
		}
	}
	return done, s.ReleaseAll(unwanted, cas.Owed)
}
