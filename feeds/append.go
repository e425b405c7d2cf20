package feeds

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

// appending is one call of Append that waits for its turn.
type appending struct {
	ctx      context.Context
	messages [][]byte
	next     uint64
	warning  string
	dropped  error // set if the caller left before its turn
	done     chan error
}

// queues gathers the appends that arrive while a log is being written, so that
// they share the next round. A log is in waiting while its worker runs.
type queues struct {
	mu      sync.Mutex
	waiting map[Ref][]*appending
}

// take returns the appends that wait. If there are none, the worker must end.
func (q *queues) take(ref Ref) []*appending {
	q.mu.Lock()
	defer q.mu.Unlock()
	group := q.waiting[ref]
	if q.waiting[ref] = nil; len(group) == 0 {
		delete(q.waiting, ref)
	}
	return group
}

// Register puts a feed in this account's bag, unless it is in a bag already.
func (s *Service) Register(ctx context.Context, w Writer) error {
	if _, err := s.locate(ctx, bond.ProvideFeeds, IDOf(w.Key)); !errors.Is(err, fault.NotFound) {
		return err
	}
	err := s.ledger.Submit(ctx, s.account, bond.NewRegisterFeed(s.ledger.ID(), bond.AccountOf(s.account), w.Key))
	if err != nil {
		return fmt.Errorf("register the feed: %w", err)
	}
	return nil
}

// Appended is the outcome of an append.
type Appended struct {
	Next     uint64   // the position after the messages
	Warnings []string // what the writer should know, such as of a fork in any subfeed
}

// Append adds messages to a log, next to each other, and returns once a majority
// of the holders has them on disk. It registers the feed if need be, and sends
// along what of it was written off the channel, also when there are no
// messages. If ctx ends first, they may still be appended. The caller must not
// change them afterwards: the other holders are still being served.
func (s *Service) Append(ctx context.Context, w Writer, sub Subfeed, messages [][]byte) (Appended, error) {
	if err := checkMessages(messages); err != nil {
		return Appended{}, err
	}
	if err := s.Register(ctx, w); err != nil {
		return Appended{}, err
	}
	ref := Ref{IDOf(w.Key), sub}
	result, err := s.enqueue(ctx, w, ref, messages)
	if err != nil {
		return result, err
	}
	if err := s.Fork(ref); err != nil {
		result.Warnings = append(result.Warnings, err.Error())
	}
	result.Warnings = append(result.Warnings, s.publish(ctx, w)...)
	return result, nil
}

// publication is the last time that all of a feed was sent, as far as it could be.
type publication struct {
	unsent   uint64 // Store.unsent then
	warnings []string
}

// publish sends the subfeeds that are longer here than the channel has seen,
// and returns a warning for those that stay behind.
func (s *Service) publish(ctx context.Context, w Writer) []string {
	const mostWarnings = 10
	id, p := IDOf(w.Key), publication{unsent: s.store.unsent.Load()}
	if last, ok := s.published.Load(id); ok && last.(publication).unsent == p.unsent {
		return last.(publication).warnings
	}
	err := s.store.eachLog(local, id, func(ref Ref, ours head) error {
		seen, err := s.store.head(s.scope, ref)
		if err == nil && seen.Length < ours.Length {
			_, err = s.enqueue(ctx, w, ref, nil)
		}
		if forkIn(err) == nil {
			return err
		}
		s.log.Warn("a subfeed cannot go to the channel", "err", err)
		if len(p.warnings) < mostWarnings {
			p.warnings = append(p.warnings, "another subfeed cannot go to the channel: "+err.Error())
		}
		return nil
	})
	if err != nil {
		s.log.Warn("some subfeeds wait for the next append", "feed", id, "err", err)
		return append(p.warnings, "other subfeeds have entries that wait for the next append: "+err.Error())
	}
	s.published.Store(id, p)
	return p.warnings
}

func (s *Service) enqueue(ctx context.Context, w Writer, ref Ref, messages [][]byte) (result Appended, _ error) {
	a := &appending{ctx: ctx, messages: messages, done: make(chan error, 1)}
	s.queues.mu.Lock()
	waiting, working := s.queues.waiting[ref]
	if working = working || s.server.Go(func(ctx context.Context) { s.work(ctx, w, ref) }); working {
		s.queues.waiting[ref] = append(waiting, a)
	} else {
		a.done <- errStopping
	}
	s.queues.mu.Unlock()
	select {
	case err := <-a.done:
		if err != nil {
			return result, err
		}
		if result.Next = a.next; a.warning != "" {
			result.Warnings = []string{a.warning}
		}
		return result, nil
	case <-ctx.Done():
		return result, ctx.Err()
	}
}

func (s *Service) work(ctx context.Context, w Writer, ref Ref) {
	for group := s.queues.take(ref); len(group) > 0; group = s.queues.take(ref) {
		err := s.round(ctx, w, ref, group)
		for _, a := range group {
			a.done <- cmp.Or(a.dropped, err)
		}
	}
}

// round learns the head, signs the group's messages and sends them. They are
// on this node's disk before any leaves, so it never signs a position twice.
func (s *Service) round(ctx context.Context, w Writer, ref Ref, group []*appending) error {
	holders, answers, err := s.learnHead(ctx, w, ref)
	if err != nil {
		return err
	}
	var warning string
	if _, checked := s.checked.Load(ref); !checked {
		if warning = s.checkOwnCopy(ctx, ref, holders, answers); warning != "" {
			s.log.Warn(warning)
		}
	}
	var messages [][]byte
	for _, a := range group {
		if a.dropped = a.ctx.Err(); a.dropped == nil {
			messages = append(messages, a.messages...)
		}
		a.next, a.warning = uint64(len(messages)), warning
	}
	if len(messages) > 0 {
		if err := roomAt(holders, answers); err != nil {
			return err
		}
		s.checked.Store(ref, true)
	}
	// Signing is serial and takes most of the time, so the holders work meanwhile.
	fresh := newEntries(messages)
	early := s.pushEarly(ref, answers, fresh)
	end, err := s.store.sign(s.scope, w.Key, ref, fresh, early.written)
	early.close()
	if err != nil {
		return err
	}
	start := end - uint64(len(messages))
	for _, a := range group {
		a.next += start
	}
	s.advertise(ref.Feed)
	err = s.replicate(ctx, ref, holders, answers, early, fresh, end)
	// If the bag has moved meanwhile, the same entries go to its new holders.
	for deadline := time.Now().Add(appendPatience); errors.Is(err, fault.Unavailable) && time.Now().Before(deadline) && stream.Sleep(ctx, newHolderPoll); {
		holders, answers, failed := s.learnHead(ctx, w, ref)
		if failed != nil {
			break
		}
		err = s.replicate(ctx, ref, holders, answers, nil, fresh, end)
	}
	return err
}

// roomAt fails if so many holders are full that the rest are no majority.
func roomAt(holders []peer.ID, answers []answer) error {
	full := slices.DeleteFunc(slices.Clone(answers), func(a answer) bool { return a.Full.Err() == nil })
	if len(full) > 0 && count(answers, answer.ready)-count(full, answer.ready) < majority(holders) {
		return fmt.Errorf("nothing was appended: node %s: %w", full[0].peer, full[0].Full.Err())
	}
	return nil
}

// learnHead brings this node's log up to those of the holders, of which a
// majority must have caught up, and agree with it.
func (s *Service) learnHead(ctx context.Context, w Writer, ref Ref) (holders []peer.ID, answers []answer, err error) {
	if holders, answers, err = s.quorum(ctx, query{Ref: ref, Sealed: w.sealed()}, appendPatience); err != nil {
		return nil, nil, err
	}
	var conflict *fork
	for i, a := range answers {
		if a.ok() {
			answers[i].err = s.pull(ctx, a.peer, ref, a.Head, nil)
		}
		if f := forkIn(answers[i].err); f != nil {
			conflict = f
		}
	}
	switch agreed := count(answers, answer.ready); {
	case agreed >= majority(holders):
		return holders, answers, nil
	case conflict != nil:
		return nil, nil, fmt.Errorf("%w\nnothing was appended. The first entry is this machine's, the second a holder's. %s", conflict, s.remedy(conflict, holders, answers))
	default:
		return nil, nil, shortfall(answers, "nothing was appended: it takes %d of the feed's %d holders, and %d can be used now", majority(holders), len(holders), agreed)
	}
}
