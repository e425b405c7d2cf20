package gateway

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/surety-store/surety/feeds"
)

const (
	// pulse is how often a quiet stream is checked for its pass, and kept from timing out at a proxy.
	pulse = 15 * time.Second
	// maxWaits is half of the streams that a holder lets one peer have open.
	maxWaits = 64
)

// position is the next entry that a follower wants.
type position struct {
	ref  feeds.Ref
	next uint64
}

// feedWait is the one read for all who follow a log from one position. It ends with its first entries.
type feedWait struct {
	cancel    context.CancelFunc
	followers int

	quiet  chan struct{} // closed once it is known that there is nothing yet
	done   chan struct{}
	events [][]byte
	err    error
}

// feedWaits are those of one channel. The zero value is ready.
type feedWaits struct {
	mu sync.Mutex
	at map[position]*feedWait
}

var errEnough = errors.New("the first entries have come")

// join returns the wait at a position, which it starts if need be. Past the limit, only a stream that has begun goes on.
func (s *Server) join(c *channel, at position, begun bool) (w *feedWait, leave func(), _ error) {
	waits := &c.waits
	waits.mu.Lock()
	defer waits.mu.Unlock()
	if w = waits.at[at]; w == nil {
		if !begun && len(waits.at) >= maxWaits {
			return nil, nil, errBusy
		} else if waits.at == nil {
			waits.at = map[position]*feedWait{}
		}
		ctx, cancel := context.WithCancel(s.life)
		w = &feedWait{cancel: cancel, quiet: make(chan struct{}), done: make(chan struct{})}
		waits.at[at] = w
		s.watchers.Go(func() { w.run(ctx, c.Feeds, at) })
	}
	w.followers++
	return w, func() {
		waits.mu.Lock()
		defer waits.mu.Unlock()
		if w.followers--; w.followers == 0 {
			w.cancel()
			delete(waits.at, at)
		}
	}, nil
}

func (w *feedWait) run(ctx context.Context, service *feeds.Service, at position) {
	defer close(w.done)
	o := feeds.Reading{From: at.next, Follow: true, Relayed: true, Following: func() { close(w.quiet) }}
	w.err = service.Read(ctx, at.ref, o, func(run []feeds.Entry) error {
		for _, e := range run {
			w.events = append(w.events, fmt.Appendf(nil, "id: %d\ndata: %s\n\n", e.Position, e.Line()))
		}
		return errEnough
	})
	if errors.Is(w.err, errEnough) {
		w.err = nil
	}
}

// follow sends a log's entries as server-sent events, up to a limit unless that is 0.
func (s *Server) follow(x *exchange, at position, limit int) error {
	beat := time.NewTicker(pulse)
	defer beat.Stop()
	for first := at.next; limit == 0 || at.next-first < uint64(limit); {
		events, err := s.nextEvents(x, at, beat.C)
		if err != nil {
			return err
		} else if limit > 0 {
			events = events[:min(len(events), limit-int(at.next-first))]
		}
		if err := x.send(events...); err != nil {
			return err
		}
		at.next += uint64(len(events))
	}
	return nil
}

func (s *Server) nextEvents(x *exchange, at position, beat <-chan time.Time) ([][]byte, error) {
	w, leave, err := s.join(x.grant.channel, at, x.begun)
	if err != nil {
		return nil, err
	}
	defer leave()
	quiet := w.quiet
	if x.begun {
		quiet = nil
	}
	for {
		select {
		case <-w.done:
			return w.events, w.err
		case <-x.r.Context().Done():
			return nil, errStopping
		case <-quiet:
			quiet = nil
		case <-beat:
		}
		if err := x.send([]byte(":\n\n")); err != nil {
			return nil, err
		}
	}
}

func (x *exchange) send(events ...[]byte) error {
	// A download that has begun may finish, but a stream of events never would.
	if p := x.grant.pass; p != nil && time.Now().After(p.expires) {
		return unauthorized("the link or token has expired")
	}
	for _, event := range events {
		if _, err := x.Write(event); err != nil {
			return err
		}
	}
	return x.flush()
}
