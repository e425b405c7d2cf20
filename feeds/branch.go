package feeds

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

// branches are the holders that have an entry at a fork's position, by its hash.
type branches map[Hash][]peer.ID

// largest returns the branch with most holders, other than the given one.
func (b branches) largest(except Hash) (most Hash) {
	for hash, holders := range b {
		if hash != except && len(holders) > len(b[most]) {
			most = hash
		}
	}
	return most
}

// branchesAt asks the holders which entry they have at a position.
func (s *Service) branchesAt(ctx context.Context, holders []peer.ID, ref Ref, position uint64) branches {
	sorted := func(answers []answer) branches {
		b := branches{}
		for _, a := range answers {
			if a.ok() && len(a.Entries) == 1 && a.Entries[0].Position == position && verify(ref, a.Entries) == nil {
				hash := a.Entries[0].hash(ref)
				b[hash] = append(b[hash], a.peer)
			}
		}
		return b
	}
	q := query{Ref: ref, From: position, UpTo: position + 1}
	return sorted(s.poll(ctx, holders, getProtocol, s.serveGet, q, stragglerWait, func(answers []answer) bool {
		b := sorted(answers)
		return len(b[b.largest(Hash{})]) >= majority(holders)
	}))
}

// leaveBranch drops this node's side of a fork that it has found, if a majority
// of the holders is on another. At the user's word it is enough that more
// holders are, and on a holder, as many. The proof stays.
func (s *Service) leaveBranch(ctx context.Context, f *fork, asked bool) (d Dropped, _ error) {
	holders, err := holdersOf(s.ledger.View(), f.Ref.Feed)
	if err != nil {
		return d, err
	}
	b, ours := s.branchesAt(ctx, holders, f.Ref, f.position()), f.Ours.hash(f.Ref)
	with, against := len(b[ours]), len(b[b.largest(ours)])
	outvoted := against > with || against > 0 && against == with && slices.Contains(holders, s.self)
	if against < majority(holders) && (!asked || !outvoted) {
		return d, nil
	}
	// An append under way would take the other branch's entries for its own.
	s.queues.mu.Lock()
	defer s.queues.mu.Unlock()
	if _, working := s.queues.waiting[f.Ref]; working {
		return d, fault.Unavailable.Errorf("an append to %s is under way\ntry again when it has ended", f.Ref)
	}
	if d, err = s.store.cut(s.scope, f.Ref, f.Ours, asked); d.Count > 0 {
		s.store.unsent.Add(1) // what is published is looked at afresh
		s.log.Warn("left the losing branch of a fork", "feed", f.Ref, "position", d.From, "entries", d.Count, "saved", d.Path)
	}
	return d, err
}

// Standing is how this machine's copy of a feed compares with the holders'.
type Standing struct {
	Dropped []Dropped
	Unsent  uint64 // entries that no majority of the holders is known to have
	KeyKept bool   // a holder has the sealed key
}

// Rejoin drops the end of each subfeed that conflicts with the holders', once
// it is saved to a file. It returns what it has dropped with an error too.
func (s *Service) Rejoin(ctx context.Context, id ID) (st Standing, _ error) {
	holders, err := s.locate(ctx, bond.RequestFeeds, id)
	if err != nil {
		return st, err
	}
	seeds, _ := s.Sealed(ctx, id) // a holder that does not answer is not counted on
	st.KeyKept = len(seeds) > 0
	err = s.store.eachLog(local, id, func(ref Ref, ours head) error {
		lengths, conflict := make([]uint64, len(holders)+1), (*fork)(nil)
		for i, a := range s.survey(ctx, holders, query{Ref: ref}, majority(holders), answer.ok) {
			err := a.err
			if err == nil {
				lengths[i], err = s.shared(ctx, a, ref, ours)
			}
			if f := forkIn(err); f != nil && (conflict == nil || f.position() < conflict.position()) {
				conflict = f
			}
		}
		if conflict != nil {
			d, err := s.leaveBranch(ctx, conflict, true)
			if err != nil {
				return err
			} else if d.Count > 0 {
				st.Dropped = append(st.Dropped, d)
				return nil
			}
		}
		slices.SortFunc(lengths, func(a, b uint64) int { return cmp.Compare(b, a) })
		st.Unsent += ours.Length - lengths[majority(holders)-1]
		return ctx.Err()
	})
	return st, err
}

// shared returns how much of this node's log a peer has, and fetches no more of it.
func (s *Service) shared(ctx context.Context, a answer, ref Ref, ours head) (uint64, error) {
	theirs := a.Head
	if theirs.Length > ours.Length && a.peer != s.self {
		run, err := s.fetch(ctx, a.peer, ref, ours.Length-1, ours.Length)
		if err != nil {
			return 0, err
		}
		theirs = run[0].head(ref)
	}
	if err := s.pull(ctx, a.peer, ref, theirs, nil); err != nil {
		return 0, err
	}
	return min(theirs.Length, ours.Length), nil
}

// remedy says what to do about a fork between this node's log and some of the holders'.
func (s *Service) remedy(f *fork, holders []peer.ID, answers []answer) string {
	against := count(answers, func(a answer) bool { return forkIn(a.err) != nil })
	with := count(answers, func(a answer) bool { return a.ok() && a.peer != s.self && a.Head.Length > f.position() })
	forget := fmt.Sprintf("`surety feed forget %s`", f.Ref.Feed.URI())
	switch {
	case against >= majority(holders) || with == 0 && !slices.Contains(holders, s.self):
		return "To go on from the holders' entries, use " + forget + ": it moves this machine's conflicting entries to a file, and keeps all else"
	default:
		return "Neither has a majority of the holders. Start those that are off, or else give " + forget +
			" on a holder whose branch is to be given up: it moves that branch's entries to a file"
	}
}

// report gives the proof of a fork to a holder whose answer lacks it, so that the writer hears.
func (s *Service) report(ctx context.Context, ref Ref, a answer) {
	f, _ := s.store.fork(s.scope, ref) // a failing store shows in the read
	if f == nil || a.peer == s.self || a.Fork != nil && a.Fork.position() <= f.position() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	if _, err := s.ask(ctx, a.peer, headProtocol, query{Ref: ref, Fork: f}); err != nil {
		s.log.Debug("cannot report a fork", "feed", ref, "peer", a.peer, "err", err)
	}
}
