package peering

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/semaphore"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

const (
	reconcileWorkers = 16
	// Each copy under way takes its size, up to copyWeight, from copyBudget:
	// many small objects move at once, but only three large ones.
	copyWeight = 32 << 20
	copyBudget = 3 * copyWeight
	// After a failure the next pass comes this soon, then ever later.
	firstRetry = 2 * time.Second
	lastRetry  = time.Minute
)

// reconcile keeps the store in step with what the ledger says this node
// holds. Events make it prompt; passes over the state make it complete.
func (s *Service) reconcile(ctx context.Context) {
	budget := semaphore.NewWeighted(copyBudget)
	for range reconcileWorkers {
		s.server.Go(func(ctx context.Context) { s.work(ctx, budget) })
	}
	updates := s.ledger.Watch(ctx)
	s.duties.retryLater()
	delay, first := firstRetry, true
	pass := time.NewTimer(0)
	defer pass.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case u := <-updates:
			if s.noteEvents(u.Events) || u.Gap {
				s.duties.retryLater()
				delay = firstRetry
				pass.Reset(0)
			}
		case <-pass.C:
			// Mid-way through old blocks, the state names objects that are long gone.
			if !s.ledger.CaughtUp() || !s.duties.stale.Swap(false) {
				delay = firstRetry
				pass.Reset(retryEvery)
				continue
			}
			if err := s.queueDuties(first); err != nil {
				s.log.Error("cannot list what this node owes", "err", err)
				s.duties.retryLater()
			}
			pass.Reset(delay)
			delay, first = min(2*delay, lastRetry), false
		}
	}
}

// noteEvents queues the objects that events concern, and reports whether a
// whole pass is due.
func (s *Service) noteEvents(events []bond.Event) (pass bool) {
	if !s.ledger.CaughtUp() {
		return true
	}
	for _, e := range events {
		switch e.Kind {
		case bond.BagMoved:
			pass = true
		case bond.Dismissed:
			s.duties.add(e.CID)
		case bond.Accepted:
			if e.Node != s.self {
				s.duties.add(e.CID)
			}
		case bond.Committed:
			// If the upload never comes, a bonded uploader can be pulled from.
			if bag, err := s.ledger.View().Bag(e.Bag); err == nil && slices.Contains(bag.Holders, s.self) {
				s.duties.retryLater()
			}
		}
	}
	return pass
}

// queueDuties queues every object that this node owes and lacks, or must free.
// The first pass also looks for the files themselves.
func (s *Service) queueDuties(first bool) error {
	view := s.ledger.View()
	for r, err := range view.Removals(s.self, 0) {
		if err != nil {
			return err
		}
		s.duties.add(r.CID)
	}
	bags, err := view.BagsOf(s.self)
	if err != nil {
		return err
	}
	for _, bag := range bags {
		for c, err := range view.Commitments(bag, 0) {
			if err != nil {
				return err
			}
			if !s.settled(c) {
				s.duties.add(c.Object.CID)
			} else if first && errors.Is(s.store.Present(c.Object.CID), fault.Corrupt) {
				s.log.Warn("files that this node owes are missing; fetching them again", "cid", c.Object.CID)
				s.Mend(c.Object.CID)
			}
		}
	}
	return nil
}

// Mend has a damaged object fetched again, if this node owes it.
func (s *Service) Mend(id cid.Cid) { s.duties.damaged(id) }

// stored reports whether the commitment's bytes are here as this node's duty.
func (s *Service) stored(c bond.Commitment) bool {
	held, err := s.store.Stat(c.Object.CID)
	return err == nil && held.Object == c.Object && s.holds(held, cas.Owed) && !s.duties.isRotten(c.Object.CID)
}

func (s *Service) settled(c bond.Commitment) bool {
	return slices.Contains(c.Accepted, s.self) && s.stored(c)
}

func (s *Service) work(ctx context.Context, budget *semaphore.Weighted) {
	for {
		id, ok := s.duties.next(ctx)
		if !ok {
			return
		}
		if err := s.settle(ctx, id, budget); err != nil && ctx.Err() == nil {
			s.duties.retryLater()
		}
	}
}

// settle fetches and accepts, or frees, one object, as the ledger has it.
func (s *Service) settle(ctx context.Context, id cid.Cid, budget *semaphore.Weighted) error {
	job, leave := s.duties.join(id)
	defer leave()
	owed, err := s.owed(s.ledger.View(), id)
	if err != nil {
		return err
	}
	if len(owed) == 0 {
		s.duties.mended(id)
	}
	var errs []error
	for _, c := range owed {
		if s.settled(c) {
			continue
		}
		err := s.keepAndAccept(ctx, job, c.Bag, func(c bond.Commitment) error { return s.copy(ctx, job, c, budget) })
		if err != nil && len(c.Accepted) > 0 && ctx.Err() == nil {
			s.log.Warn("cannot copy an object that this node owes; will try again", "cid", id, "err", err)
		}
		errs = append(errs, err)
	}
	return errors.Join(append(errs, s.free(ctx, job))...)
}

func (s *Service) copy(ctx context.Context, job *job, c bond.Commitment, budget *semaphore.Weighted) error {
	if s.stored(c) {
		return nil
	}
	weight := min(c.Object.DAGSize, copyWeight)
	if err := budget.Acquire(ctx, weight); err != nil {
		return err
	}
	defer budget.Release(weight)
	if err := s.pull(ctx, job, c, nil); err != nil {
		return err
	}
	s.duties.mended(job.id)
	return nil
}

// owed returns the commitments to id in the bags that this node holds.
func (s *Service) owed(view bond.View, id cid.Cid) ([]bond.Commitment, error) {
	all, err := view.ByCID(id)
	var owed []bond.Commitment
	for _, c := range all {
		bag, err := view.Bag(c.Bag)
		if err != nil {
			return nil, err
		}
		if slices.Contains(bag.Holders, s.self) {
			owed = append(owed, c)
		}
	}
	return owed, err
}

// free drops an object whose deletion is on record, unless another bag still
// counts on this node for it, and then clears the record.
func (s *Service) free(ctx context.Context, job *job) error {
	var removals []uint64
	err := job.exclusive(ctx, func() error {
		view := s.ledger.View()
		for r, err := range view.Removals(s.self, 0) {
			if err != nil {
				return err
			} else if r.CID == job.id {
				removals = append(removals, r.ID)
			}
		}
		if owes, err := view.Owes(s.self, job.id); err != nil || owes || removals == nil {
			return err
		}
		return s.Release(job.id, cas.Owed)
	})
	if err != nil || removals == nil {
		return err
	}
	return s.ledger.Submit(ctx, s.key, bond.Release{Removals: removals})
}
