package feeds

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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

// Append adds messages to a log, next to each other, and returns the position
// after them once a majority of the holders has them on disk. It registers the
// feed if need be, and sends along what of it was written off the channel, also
// when there are no messages. If ctx ends first, they may still be appended.
func (s *Service) Append(ctx context.Context, w Writer, sub Subfeed, messages [][]byte) (next uint64, _ error) {
	if err := checkMessages(messages); err != nil {
		return 0, err
	}
	if err := s.Register(ctx, w); err != nil {
		return 0, err
	}
	next, err := s.enqueue(ctx, w, Ref{IDOf(w.Key), sub}, messages)
	if err == nil {
		s.publish(ctx, w)
	}
	return next, err
}

// publish sends the subfeeds that are longer here than the channel has seen.
func (s *Service) publish(ctx context.Context, w Writer) {
	id, unsent := IDOf(w.Key), s.store.unsent.Load()
	if last, ok := s.published.Load(id); ok && last == unsent {
		return
	}
	err := s.store.eachLog(local, id, func(ref Ref, ours head) error {
		seen, err := s.store.head(s.scope, ref)
		if err == nil && seen.Length < ours.Length {
			_, err = s.enqueue(ctx, w, ref, nil)
		}
		if forkIn(err) != nil {
			s.log.Warn("a subfeed cannot go to the channel", "err", err)
			return nil
		}
		return err
	})
	if err != nil {
		s.log.Warn("some subfeeds wait for the next append", "feed", id, "err", err)
		return
	}
	s.published.Store(id, unsent)
}

func (s *Service) enqueue(ctx context.Context, w Writer, ref Ref, messages [][]byte) (uint64, error) {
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
			return 0, err
		}
		return a.next, nil
	case <-ctx.Done():
		return 0, ctx.Err()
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
	var messages [][]byte
	for _, a := range group {
		if a.dropped = a.ctx.Err(); a.dropped == nil {
			messages = append(messages, a.messages...)
		}
		a.next = uint64(len(messages))
	}
	// Signing is serial and takes most of the time, so the holders work meanwhile.
	early := s.pushEarly(ref, answers, len(messages)/signedAtOnce)
	end, err := s.store.sign(s.scope, w.Key, ref, messages, early.written)
	early.close()
	if err != nil {
		return err
	}
	start := end - uint64(len(messages))
	for _, a := range group {
		a.next += start
	}
	s.advertise(ref.Feed)
	err = s.replicate(ctx, ref, holders, answers, early, start, end)
	// If the bag has moved meanwhile, the same entries go to its new holders.
	for deadline := time.Now().Add(appendPatience); errors.Is(err, fault.Unavailable) && time.Now().Before(deadline) && stream.Sleep(ctx, newHolderPoll); {
		holders, answers, failed := s.learnHead(ctx, w, ref)
		if failed != nil {
			break
		}
		err = s.replicate(ctx, ref, holders, answers, nil, start, end)
	}
	return err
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
		return nil, nil, fmt.Errorf("%w\nnothing was appended. The first entry is this machine's, the second a holder's; to drop this machine's entries and go on from the holders', use `surety feed forget`", conflict)
	default:
		return nil, nil, shortfall(answers, "nothing was appended: it takes %d of the feed's %d holders, and %d can be used now", majority(holders), len(holders), agreed)
	}
}
