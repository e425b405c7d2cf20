package feeds

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/stream"
)

// Reading says which entries to read.
type Reading struct {
	From   uint64 // the first position
	Follow bool   // wait for new entries, until the context ends
	Limit  int    // stop after this many; 0 for no limit
	// Notice, if set, hears what the reader should know beside the entries.
	Notice func(string)
	// Following, if set, is called once the reader has what there is, and waits for more.
	Following func()
	// Relayed reads for someone else, as at a gateway. It gives only what the channel
	// has, keeps nothing that this node does not hold, and fails if it may have missed the end.
	Relayed bool
}

// cursor hands a reader each entry once, in order.
type cursor struct {
	Reading
	ref  Ref
	sees scope // of this node's entries
	emit func([]Entry) error
	next uint64
	last *Hash // of the entry before next, if it came from a peer and was not kept
	fork *fork // the earliest that lies ahead
	// Past the fork that lies behind, the reader keeps to most holders' branch.
	behind  *fork
	sided   bool      // the holders were asked which that is
	shunned []peer.ID // the holders on another
	apart   bool      // this node's copy is on another
	// over is set once reading must end: to errLimit, a fork, or emit's error.
	over error
}

var errLimit = errors.New("the limit is reached")

func newCursor(ref Ref, o Reading, emit func([]Entry) error) *cursor {
	if o.Notice == nil {
		o.Notice = func(string) {}
	}
	if o.Following == nil {
		o.Following = func() {}
	}
	return &cursor{Reading: o, ref: ref, emit: emit, next: o.From}
}

// give emits a run that starts at next, as far as the limit and a fork allow.
func (c *cursor) give(run []Entry) error {
	if c.over != nil {
		return c.over
	}
	if c.fork != nil {
		run = run[:min(uint64(len(run)), max(c.fork.position(), c.next)-c.next)]
	}
	if c.Limit > 0 {
		run = run[:min(len(run), c.Limit-int(c.next-c.From))]
	}
	if c.next += uint64(len(run)); len(run) > 0 {
		c.over, c.last = c.emit(run), nil
	}
	switch {
	case c.over != nil:
	case c.Limit > 0 && c.next-c.From == uint64(c.Limit):
		c.over = errLimit
	case c.fork != nil && c.next >= c.fork.position():
		c.over = fmt.Errorf("%w\nto read on along one branch, give --from %d", c.fork, c.fork.position()+1)
	}
	return c.over
}

// meet takes note of the fork that err may be.
func (c *cursor) meet(err error) {
	switch f := forkIn(err); {
	case f == nil:
	case f.position() >= c.From && (c.fork == nil || f.position() < c.fork.position()):
		c.fork = f
	case f.position() < c.From && (c.behind == nil || f.position() > c.behind.position()):
		c.behind, c.sided = f, false
		c.Notice("warning: " + f.Error())
	}
}

// drain gives what this machine has of a log.
func (c *cursor) drain(s *Store, sc scope) error {
	end, err := s.head(sc, c.ref)
	for err == nil && !c.apart && c.next < end.Length {
		var run []Entry
		if run, err = s.entries(sc, c.ref, c.next, end.Length, batchBytes); err == nil {
			err = c.give(run)
		}
	}
	if err != nil && c.over == nil {
		c.over = err
	}
	return c.give(nil)
}

// pass checks and gives a run that starts at next, without keeping it.
func (c *cursor) pass(run []Entry) error {
	if err := verify(c.ref, run); err != nil {
		return err
	} else if c.last != nil && run[0].Previous != *c.last {
		return errApart
	}
	last := run[len(run)-1].hash(c.ref)
	err := c.give(run)
	c.last = &last
	return err
}

func finished(err error) error {
	if errors.Is(err, errLimit) {
		return nil
	}
	return err
}

// Read passes the entries on this machine to emit, in batches.
func (s *Store) Read(ctx context.Context, ref Ref, o Reading, emit func([]Entry) error) error {
	for c, first := newCursor(ref, o, emit), true; ; first = false {
		changed := s.changed(ref)
		sc, _, err := s.own(ref)
		if err == nil {
			err = c.drain(s, sc)
		}
		if err != nil || !o.Follow {
			return finished(err)
		} else if first {
			c.Following()
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Read passes a log's entries to emit, checked and in batches. While a majority
// of the holders answers, these include all that were acknowledged before the
// call. At a fork it ends with fault.Corrupt, showing both entries.
func (s *Service) Read(ctx context.Context, ref Ref, o Reading, emit func([]Entry) error) error {
	if _, err := s.locate(ctx, bond.RequestFeeds, ref.Feed); err != nil {
		return err
	}
	c := newCursor(ref, o, emit)
	if o.Relayed {
		c.sees = s.scope
	}
	holders, answers := s.gather(ctx, c)
	if err := errors.Join(c.over, ctx.Err()); err != nil {
		return finished(err)
	}
	if ready := count(answers, answer.ready); ready < majority(holders) {
		// What a source offered and then failed to give may have been acknowledged.
		missed := slices.ContainsFunc(answers, func(a answer) bool { return a.Head.Length > c.next })
		missed = missed || o.Relayed && ready+majority(holders) <= len(holders)
		nothing := ready == 0 && c.next == c.From
		if end, _ := s.store.head(c.sees, ref); o.Follow && end.Length > 0 {
			nothing = false
		}
		if nothing || missed && !o.Follow {
			return shortfall(answers, "cannot read %s from entry %d: %d of its %d holders can be used now", ref, c.next, ready, len(holders))
		}
		c.Notice(fmt.Sprintf("warning: %d of the feed's %d holders answered, so there may be newer entries", ready, len(holders)))
	} else if !o.Follow && !s.confirm(ctx, c, holders, answers) {
		c.Notice("warning: the last of these entries are not on a majority of the feed's holders yet, so another reader may not see them")
	}
	if o.Follow {
		c.Following()
		return finished(s.follow(ctx, c))
	}
	return nil
}

// confirm reports whether a majority of the holders has all that c was given,
// so that no later read shows less. An append that is under way, or whose writer
// died, has not seen to that, so it passes the entries on itself.
func (s *Service) confirm(ctx context.Context, c *cursor, holders []peer.ID, answers []answer) bool {
	has := func(a answer) bool { return a.ready() && a.Head.Length >= c.next }
	ours, _ := s.store.head(s.scope, c.ref) // with none it has nothing to pass on
	if c.next == c.From || count(answers, has) >= majority(holders) {
		return true
	} else if ours.Length < c.next && !slices.ContainsFunc(answers, has) {
		return false // they were written off the channel
	}
	ctx, cancel := context.WithTimeout(ctx, confirmPatience)
	defer cancel()
	for {
		for _, a := range answers {
			if a.ok() && !has(a) && ours.Length >= c.next {
				s.server.Go(func(ctx context.Context) { _, _ = s.pushToLaggard(ctx, a.peer, c.ref, a.Head.Length) })
			}
		}
		holders, _ = holdersOf(s.ledger.View(), c.ref.Feed) // with none there is no majority
		if answers = s.survey(ctx, holders, query{Ref: c.ref}, majority(holders), has); count(answers, has) >= majority(holders) {
			return true
		} else if !stream.Sleep(ctx, newHolderPoll) {
			return false
		}
	}
}

// gather gives c what this node and the holders have. If too few of those
// answer, it turns to other members too.
func (s *Service) gather(ctx context.Context, c *cursor) ([]peer.ID, []answer) {
	q := query{Ref: c.ref}
	drawAll := func(answers []answer) {
		// This node's own entries may be of another branch, so they are compared first.
		end, _ := s.store.head(local, c.ref) // a failure shows again in drain
		for _, longer := range []bool{false, true} {
			for i, a := range answers {
				if a.ok() && a.Head.Length > end.Length == longer && c.over == nil {
					answers[i].err = s.draw(ctx, c, a)
				}
			}
		}
	}
	holders, answers, err := s.quorum(ctx, q, readPatience)
	if err != nil {
		c.over = err
	}
	c.sided = false // the holders may have changed sides since
	drawAll(answers)
	for _, a := range answers {
		if a.Height > 0 {
			s.report(ctx, c.ref, a)
		}
	}
	if c.over == nil && count(answers, answer.ready) < majority(holders) {
		others := s.survey(ctx, s.advertisers(ctx, c.ref.Feed, holders), q, 1, func(a answer) bool { return a.Head.Length > 0 })
		drawAll(others)
	}
	c.meet(s.Fork(c.ref))
	_ = c.drain(s.store, c.sees) // c.over has its error
	return holders, answers
}

// draw gives c what one source has beyond it. It keeps those entries if they
// continue this node's log. Otherwise it asks for nothing before c.next.
func (s *Service) draw(ctx context.Context, c *cursor, a answer) error {
	c.meet(s.Fork(c.ref))
	s.takeSide(ctx, c)
	end, err := s.store.head(local, c.ref)
	if err != nil || a.peer == s.self || slices.Contains(c.shunned, a.peer) {
		return err
	}
	keeps := !c.apart
	if c.Relayed {
		holders, _ := holdersOf(s.ledger.View(), c.ref.Feed) // with none, this node is none
		keeps = keeps && slices.Contains(holders, s.self)
	}
	if keeps && (c.next <= end.Length || a.Head.Length <= end.Length) {
		if len(a.Entries) > 0 && a.Head.Length > end.Length && s.store.extend(s.scope, c.ref, a.Entries) == nil {
			s.advertise(c.ref.Feed) // if they did not fit, pull finds out why
		}
		err = s.pull(ctx, a.peer, c.ref, a.Head, func() error { return c.drain(s.store, c.sees) })
		if c.meet(err); c.behind != nil && !c.sided {
			return s.draw(ctx, c, a)
		}
		return err
	}
	for run := a.Entries; err == nil && c.next < a.Head.Length; run = nil {
		if len(run) == 0 || run[0].Position != c.next {
			if run, err = s.fetch(ctx, a.peer, c.ref, c.next, a.Head.Length); err != nil {
				break
			}
		}
		err = c.pass(run)
	}
	return err
}

// takeSide finds the branch that a majority of the holders took at the fork
// behind c. If there is none, c keeps to this node's copy.
func (s *Service) takeSide(ctx context.Context, c *cursor) {
	if c.behind == nil || c.sided {
		return
	}
	c.sided = true
	holders, _ := holdersOf(s.ledger.View(), c.ref.Feed) // with none there is no majority
	b := s.branchesAt(ctx, holders, c.ref, c.behind.position())
	chosen := b.largest(Hash{})
	if len(b[chosen]) < majority(holders) {
		return
	}
	c.shunned = slices.DeleteFunc(holders, func(p peer.ID) bool { return slices.Contains(b[chosen], p) })
	ours, err := s.store.entry(local, c.ref, c.behind.position())
	c.apart = err == nil && ours.hash(c.ref) != chosen
}
