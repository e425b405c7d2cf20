package feeds

import (
	"context"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// replicate sends every holder what it lacks, and returns once a majority has
// the log up to end. The others are served in the background.
func (s *Service) replicate(ctx context.Context, ref Ref, holders []peer.ID, heads []answer, start, end uint64) error {
	current := func(a answer) bool { return a.ok() && a.Head.Length >= start }
	results := make(chan answer, len(holders))
	for _, p := range holders {
		from, needed := start, false
		if i := slices.IndexFunc(heads, func(a answer) bool { return a.peer == p && a.ok() }); i >= 0 {
			from, needed = heads[i].Head.Length, current(heads[i]) || count(heads, current) < majority(holders)
		}
		started := s.server.Go(func(ctx context.Context) {
			a := answer{reply: reply{Ready: true}, peer: p}
			if needed {
				a.err = s.push(ctx, p, ref, from, end)
			} else {
				a.err = s.pushToLaggard(ctx, p, ref, from)
			}
			results <- a
		})
		if !started {
			results <- answer{peer: p, err: errStopping}
		}
	}
	var answers []answer
	for len(answers) < len(holders) && ctx.Err() == nil {
		if answers = append(answers, <-results); count(answers, answer.ok) >= majority(holders) {
			return nil
		}
	}
	if f := forkIn(s.Fork(ref)); f != nil && f.position() >= start {
		return fmt.Errorf("%w\nanother copy of this writer appended at the same moment, and too few holders took this one's entries; use `surety feed forget` to go on from the holders'", f)
	}
	return shortfall(answers, "it takes %d of the feed's %d holders, and %d confirmed. The entries are signed and kept here: they may appear, at the latest with the next append, so do not give them again",
		majority(holders), len(holders), count(answers, answer.ok))
}

// push returns nil once p has the log up to end on disk. from is a guess at its length.
func (s *Service) push(ctx context.Context, p peer.ID, ref Ref, from, end uint64) error {
	for guessed := true; from < end && p != s.self; guessed = false {
		run, err := s.store.entries(s.scope, ref, from, end, batchBytes)
		if err != nil {
			return err
		}
		r, err := s.ask(ctx, p, pushProtocol, query{Ref: ref, Entries: run})
		if err != nil {
			return err
		}
		switch last := run[len(run)-1].Position; {
		case r.Head.Length > last:
			// Only what it was sent is known to agree.
			from = max(last+1, min(r.Head.Length, end-1))
		case guessed:
			from = r.Head.Length
		default:
			return fault.Unavailable.Errorf("it did not keep the entries")
		}
	}
	return nil
}

// pushToLaggard pushes until p has the whole log, unless that is under way.
func (s *Service) pushToLaggard(ctx context.Context, p peer.ID, ref Ref, from uint64) error {
	type laggard struct {
		peer.ID
		Ref
	}
	if _, busy := s.pushing.LoadOrStore(laggard{p, ref}, true); busy {
		return fault.Unavailable.Errorf("it is behind")
	}
	defer s.pushing.Delete(laggard{p, ref})
	for first := true; ; first = false {
		end, err := s.store.head(s.scope, ref)
		if err != nil || end.Length == 0 || !first && from >= end.Length {
			return err
		}
		if err := s.push(ctx, p, ref, min(from, end.Length-1), end.Length); err != nil {
			return err
		}
		from = end.Length
	}
}
