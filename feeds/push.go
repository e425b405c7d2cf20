package feeds

import (
	"context"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// earlyPushes send the first parts of a batch while the rest is being signed.
type earlyPushes map[peer.ID]earlyPush

type earlyPush struct {
	lengths chan uint64 // what is on this node's disk
	done    chan uint64 // what is on the holder's
}

// pushEarly starts a push to each holder that has the whole log so far.
func (s *Service) pushEarly(ref Ref, heads []answer, fresh []Entry) earlyPushes {
	parts := len(fresh) / signedAtOnce
	if parts == 0 {
		return nil
	}
	early := earlyPushes{}
	ours, err := s.store.head(local, ref)
	for _, a := range heads {
		e := earlyPush{make(chan uint64, parts), make(chan uint64, 1)}
		if err == nil && a.ok() && a.Head == ours && s.server.Go(func(ctx context.Context) {
			reached := ours.Length
			for length := range e.lengths {
				if _, err := s.push(ctx, a.peer, ref, reached, length, fresh...); err != nil {
					break // replicate tries again, and reports
				}
				reached = length
			}
			e.done <- reached
		}) {
			early[a.peer] = e
		}
	}
	return early
}

func (early earlyPushes) written(length uint64) {
	for _, e := range early {
		e.lengths <- length
	}
}

func (early earlyPushes) close() {
	for _, e := range early {
		close(e.lengths)
	}
}

// reached waits for the push to p, if there is one, and returns how far it got.
func (early earlyPushes) reached(p peer.ID) uint64 {
	if e, ok := early[p]; ok {
		return <-e.done
	}
	return 0
}

// replicate sends every holder what it lacks, and returns once a majority has
// the log up to end, each while it was ready among these holders. The others are served in the background.
func (s *Service) replicate(ctx context.Context, ref Ref, holders []peer.ID, heads []answer, early earlyPushes, fresh []Entry, end uint64) error {
	start := end - uint64(len(fresh))
	current := func(a answer) bool { return a.ready() && a.Head.Length >= start }
	results := make(chan answer, len(holders))
	for _, p := range holders {
		from, needed, known := start, false, reply{}
		if i := slices.IndexFunc(heads, func(a answer) bool { return a.peer == p && a.ok() }); i >= 0 {
			from, needed, known = heads[i].Head.Length, current(heads[i]) || count(heads, current) < majority(holders), heads[i].reply
		}
		started := s.server.Go(func(ctx context.Context) {
			a := answer{peer: p}
			switch {
			case p == s.self:
				a.reply, a.err = s.describe(ref)
			case needed && from >= end:
				a.reply = known
			case needed:
				a.reply, a.err = s.push(ctx, p, ref, max(from, early.reached(p)), end, fresh...)
			default:
				a.reply, a.err = s.pushToLaggard(ctx, p, ref, from)
			}
			a.current = a.readyAmong(holders)
			results <- a
		})
		if !started {
			results <- answer{peer: p, err: errStopping}
		}
	}
	var answers []answer
	for len(answers) < len(holders) && ctx.Err() == nil {
		if answers = append(answers, <-results); count(answers, answer.ready) >= majority(holders) {
			return nil
		}
	}
	if f := forkIn(s.Fork(ref)); f != nil && f.position() >= start {
		return fmt.Errorf("%w\nanother copy of this writer appended at the same moment, and too few holders took this one's entries; the next append says how to go on", f)
	}
	return shortfall(answers, "it takes %d of the feed's %d holders, and %d confirmed. The entries are signed and kept here: they may appear, at the latest with the next append, so do not give them again",
		majority(holders), len(holders), count(answers, answer.ready))
}

// push returns p's last reply, and no error once p has the log up to end on
// disk. from is a guess at its length. fresh, if given, has the log's last
// entries up to end at least, which then need not be read back.
func (s *Service) push(ctx context.Context, p peer.ID, ref Ref, from, end uint64, fresh ...Entry) (r reply, err error) {
	for guessed := true; from < end && p != s.self; guessed = false {
		var run []Entry
		if len(fresh) > 0 && from >= fresh[0].Position {
			run = firstBatch(fresh[from-fresh[0].Position : end-fresh[0].Position])
		} else if run, err = s.store.entries(s.scope, ref, from, end, batchBytes); err != nil {
			return r, err
		}
		if r, err = s.ask(ctx, p, pushProtocol, query{Ref: ref, Entries: run}); err != nil {
			return r, err
		}
		switch last := run[len(run)-1].Position; {
		case r.Head.Length > last:
			// Only what it was sent is known to agree.
			from = max(last+1, min(r.Head.Length, end-1))
		case guessed:
			from = r.Head.Length
		default:
			return r, fault.Unavailable.Errorf("it did not keep the entries")
		}
	}
	return r, nil
}

func firstBatch(run []Entry) []Entry {
	for i, size := 0, 0; i < len(run); i++ {
		if size += len(run[i].Message) + entryOverhead; size >= batchBytes {
			return run[:i+1]
		}
	}
	return run
}

// pushToLaggard pushes until p has the whole log, unless that is under way.
func (s *Service) pushToLaggard(ctx context.Context, p peer.ID, ref Ref, from uint64) (r reply, _ error) {
	type laggard struct {
		peer.ID
		Ref
	}
	if _, busy := s.pushing.LoadOrStore(laggard{p, ref}, true); busy {
		return r, fault.Unavailable.Errorf("it is behind")
	}
	defer s.pushing.Delete(laggard{p, ref})
	for first := true; ; first = false {
		end, err := s.store.head(s.scope, ref)
		if err != nil || end.Length == 0 || !first && from >= end.Length {
			return r, err
		}
		if r, err = s.push(ctx, p, ref, min(from, end.Length-1), end.Length); err != nil {
			return r, err
		}
		from = end.Length
	}
}
