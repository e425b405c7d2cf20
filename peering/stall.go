package peering

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/stream"
)

const (
	// overdue is the delay past which a request is taken to other sources.
	overdue = 2 * time.Second
	// leastSilence is the shortest pause of a source for which others are asked.
	leastSilence = 750 * time.Millisecond
	// stallMemory is how long a source that stalled stays a last resort.
	stallMemory = 30 * time.Second
	// headStart is how long such a source leaves a new session to find others.
	headStart = 100 * time.Millisecond
)

// stalls remembers the sources that have stopped answering, so that not every
// session has to find that out.
type stalls struct {
	mu   sync.Mutex
	last map[peer.ID]time.Time
}

func (s *stalls) note(p peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.last, func(_ peer.ID, at time.Time) bool { return time.Since(at) > stallMemory })
	s.last[p] = time.Now()
}

func (s *stalls) forget(p peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.last, p)
}

func (s *stalls) recent(p peer.ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	at, ok := s.last[p]
	return ok && time.Since(at) < stallMemory
}

// late reports whether the link's oldest request, or its dial, is overdue.
func (l *link) late(now time.Time) bool {
	if l.heard.IsZero() {
		return now.Sub(l.began) > overdue
	}
	return len(l.flights) > 0 && now.Sub(l.flights[0].sent) > overdue
}

// stalled tells a link that has fallen silent from one that is only slow.
func (l *link) stalled(now time.Time) bool { return l.late(now) && now.Sub(l.heard) > overdue }

// silent reports whether the link has owed an answer for far longer than the session's links take for one.
func (l *link) silent(now time.Time) bool {
	if len(l.flights) == 0 {
		return false
	}
	usual := time.Duration(0)
	for _, other := range l.session.links {
		usual = max(usual, other.window.gap)
	}
	return min(now.Sub(l.heard), now.Sub(l.flights[0].sent)) > max(4*usual, leastSilence)
}

// lagging reports whether the link should get only what no other can give.
func (l *link) lagging(now time.Time) bool {
	return l.late(now) || l.silent(now) || l.session.svc.stalls.recent(l.peer)
}

// served reports whether a link that is not lagging may have w.
func (n *session) served(w *wanted, now time.Time) bool {
	for _, l := range n.links {
		if !l.lagging(now) && !slices.Contains(w.lacking, l.peer) {
			return true
		}
	}
	return false
}

// allLagging reports whether blocks are wanted, and only lagging links are left.
func (n *session) allLagging() bool { return n.busy() && !n.served(&wanted{}, time.Now()) }

func (n *session) busy() bool {
	for _, l := range n.links {
		if len(l.flights) > 0 {
			return true
		}
	}
	return len(n.queue) > 0
}

// watch tells the session of passing time, for as long as a block is awaited.
func (n *session) watch(ctx context.Context) {
	for {
		select {
		case <-n.asked:
		case <-ctx.Done():
			return
		}
		for stream.Sleep(ctx, headStart) && n.review() {
		}
	}
}

func (n *session) review() (busy bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.poke()
	n.wake.Broadcast()
	return n.busy()
}

func (n *session) noteStalls(now time.Time) {
	for _, l := range n.links {
		if l.stalled(now) {
			n.svc.stalls.note(l.peer)
		}
	}
}
