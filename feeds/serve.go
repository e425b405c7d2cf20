package feeds

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// heartbeat is the longest silence on a watch.
	heartbeat = 5 * time.Second
	// pushedBytes is how much a watch carries at once. A follower hears from
	// every holder, so it fetches the rest of a burst from just one.
	pushedBytes = 32 << 10
)

type handler func(context.Context, peer.ID, query) (reply, error)

// handle serves a protocol of one query and one reply.
func (s *Service) handle(protocol string, serve handler) {
	s.server.Handle(protocol, func(ctx context.Context, c *stream.Conn) error {
		switch protocol {
		case pushProtocol:
			c.MaxMessage = maxPush
		case headProtocol:
			c.MaxMessage = maxFork
		}
		q, err := stream.Receive[query](c)
		if err != nil {
			return err
		}
		r, err := serve(ctx, c.Peer, q)
		r.Err, r.Height = fault.ToWire(err), max(s.ledger.Head().Height, 1)
		return stream.Send(c, r)
	})
}

// admit returns the feed's holders if p may make this query, and this node answer
// it. It decides by the ledger alone, so a refusal tells nothing of what this node has.
func (s *Service) admit(ctx context.Context, p peer.ID, need bond.Permission, q query) ([]peer.ID, error) {
	check := func() ([]peer.ID, error) {
		if p != s.self && !s.provides(s.self) {
			return nil, fault.Unavailable.Errorf("it may not provide feeds")
		}
		return s.holdersFor(p, need, q.Ref.Feed)
	}
	holders, err := check()
	if err != nil || need == bond.ProvideFeeds && !slices.Contains(holders, s.self) {
		_ = s.awaitHeight(ctx, q.Height) // then the last known state decides
		return check()
	}
	return holders, nil
}

// readiness returns a feed's holders if this node is one of them, and ready.
func (s *Service) readiness(id ID) ([]peer.ID, error) {
	view := s.ledger.View()
	feed, err := view.Feed(id)
	if err != nil {
		return nil, err
	}
	bag, err := view.Bag(feed.Bag)
	if err != nil || !slices.Contains(bag.Holders, s.self) {
		return nil, err
	}
	if h, err := s.history(bag.ID, nil); err != nil || !h.readyAmong(bag.Holders) {
		return nil, err
	}
	return bag.Holders, nil
}

// describe gives a log as the channel sees it on this node.
func (s *Service) describe(ref Ref) (r reply, err error) {
	// Readiness is read first: a head from before it might lack entries.
	if r.Among, err = s.readiness(ref.Feed); err != nil {
		return r, err
	}
	if r.Head, err = s.store.head(s.scope, ref); err == nil {
		r.Fork, err = s.store.fork(s.scope, ref)
	}
	return r, err
}

func (s *Service) serveHead(ctx context.Context, p peer.ID, q query) (reply, error) {
	need := bond.RequestFeeds
	if q.Sealed.madeBy(q.Ref.Feed) {
		need = bond.ProvideFeeds // the writer asks
	}
	if _, err := s.admit(ctx, p, need, q); err != nil {
		return reply{}, err
	}
	sealed, err := s.keepSealed(q.Ref.Feed, q.Sealed)
	if err != nil {
		return reply{}, err
	}
	if q.Fork != nil && s.allows(q.Ref.Feed, forNew) == nil && s.store.nearlyFull() == nil {
		s.noteFork(q.Ref, q.Fork)
	}
	r, err := s.describe(q.Ref)
	if need == bond.ProvideFeeds {
		r.Full = fault.ToWire(cmp.Or(s.allows(q.Ref.Feed, forNew), s.store.nearlyFull()))
	}
	if feed, unknown := s.ledger.View().Feed(q.Ref.Feed); unknown == nil && r.Among == nil {
		s.bags.wake(feed.Bag) // someone waits, so the next try is not put off
	}
	r.Sealed = sealed
	return r, err
}

func (s *Service) serveGet(ctx context.Context, p peer.ID, q query) (r reply, err error) {
	if _, err := s.admit(ctx, p, bond.RequestFeeds, q); err != nil {
		return r, err
	}
	if r.Head, err = s.store.head(s.scope, q.Ref); err == nil {
		r.Entries, err = s.store.entries(s.scope, q.Ref, q.From, min(q.UpTo, r.Head.Length), batchBytes)
	}
	return r, err
}

// servePush answers with the head that is on disk here, also after a gap.
func (s *Service) servePush(ctx context.Context, p peer.ID, q query) (reply, error) {
	if holders, err := s.admit(ctx, p, bond.ProvideFeeds, q); err != nil {
		return reply{}, err
	} else if !slices.Contains(holders, s.self) {
		return reply{}, fault.Unavailable.Errorf("it is not a holder of this feed")
	}
	err := s.take(q.Ref, q.Entries)
	switch {
	case err == nil:
		s.advertise(q.Ref.Feed)
	case errors.Is(err, errGap):
		err = nil
	case errors.Is(err, errApart):
		if ours, failed := s.store.head(s.scope, q.Ref); failed == nil {
			// It keeps the proof, which goes out with the reply.
			_ = s.findFork(ctx, p, q.Ref, min(ours.Length, q.Entries[len(q.Entries)-1].Position+1))
		}
	}
	r, failed := s.describe(q.Ref)
	return r, errors.Join(err, failed)
}

// take keeps pushed entries. Only those that turn out new count against their
// bag, so that no one but the writer can use up its allowance.
func (s *Service) take(ref Ref, run []Entry) error {
	before, err := s.store.head(s.scope, ref)
	if err != nil || len(run) == 0 {
		return err
	}
	fresh := run[min(uint64(len(run)), max(before.Length, run[0].Position)-run[0].Position):]
	if err := s.allows(ref.Feed, forSigned); err != nil && len(fresh) > 0 {
		return err
	}
	if err := s.store.extend(s.scope, ref, run); err != nil {
		return err
	}
	s.spend(ref.Feed, fresh)
	return nil
}

func (s *Service) serveList(ctx context.Context, p peer.ID, q query) (reply, error) {
	if _, err := s.admit(ctx, p, bond.RequestFeeds, q); err != nil {
		return reply{}, err
	}
	r, err := s.describe(q.Ref)
	if err == nil {
		r.Sealed, err = s.keepSealed(q.Ref.Feed, nil)
	}
	if err == nil {
		r.Subfeeds, err = s.store.subfeeds(s.scope, q.Ref.Feed, q.After)
	}
	for i, l := range r.Subfeeds {
		r.Subfeeds[i].Forked = forkIn(s.Fork(Ref{q.Ref.Feed, l.Subfeed})) != nil
	}
	return r, err
}

// serveWatch sends a log's head at once, at each change and at each heartbeat,
// with the entries that are new, for as long as the peer may request feeds.
func (s *Service) serveWatch(ctx context.Context, c *stream.Conn) error {
	q, err := stream.Receive[query](c)
	if err != nil {
		return err
	}
	gone := hangup(c)
	defer func() {
		c.Pause()
		<-gone
	}()
	ticks := time.Tick(heartbeat)
	var last reply
	for first, due := true, true; ; first = false {
		written, ruled := s.store.changed(q.Ref), s.ledger.Changed()
		var r reply
		if _, err = s.admit(ctx, c.Peer, bond.RequestFeeds, q); err == nil {
			r, err = s.describe(q.Ref)
		}
		if err == nil && !first {
			r.Entries, err = s.store.entries(s.scope, q.Ref, max(q.From, last.Head.Length), r.Head.Length, pushedBytes)
		}
		if err != nil {
			return stream.Send(c, reply{Err: fault.ToWire(err)})
		}
		if due || r.Head != last.Head || r.Fork != nil && last.Fork == nil {
			if err := stream.Send(c, r); err != nil {
				return err
			}
		}
		last, due = reply{Head: r.Head, Fork: r.Fork}, false
		select {
		case <-written:
		case <-ruled:
		case <-ticks:
			due = true
		case <-gone:
			return nil
		}
	}
}

// hangup returns a channel that is closed when the stream ends or is paused.
func hangup(c *stream.Conn) <-chan struct{} {
	gone := make(chan struct{})
	go func() {
		defer close(gone)
		for {
			started := time.Now()
			_, err := c.R.ReadByte()
			// A dead connection can give a timeout too, but does not wait for it.
			if e, ok := errors.AsType[net.Error](err); !ok || !e.Timeout() || time.Since(started) < heartbeat {
				return
			}
		}
	}()
	return gone
}
