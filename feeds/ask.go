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

// The stream protocols, which docs/feeds.md specifies.
const (
	headProtocol  = "feed-head/1"
	getProtocol   = "feed-get/1"
	pushProtocol  = "feed-push/1"
	listProtocol  = "feed-list/1"
	termsProtocol = "feed-terms/1"
	watchProtocol = "feed-watch/1"
)

const (
	// maxPush fits a batch that ends in the largest entry, and maxReply a fork too.
	maxPush  = 2*batchBytes + MaxMessage
	maxFork  = 2 * (MaxMessage + 1<<10)
	maxReply = maxPush + maxFork
	// surveyTimeout is how long a peer may take to give its head.
	surveyTimeout = 10 * time.Second
	// stragglerWait is how long a survey that has enough answers waits for the rest.
	stragglerWait = 250 * time.Millisecond
	// maxOpenToSilent bounds the requests that wait on a peer that has stalled.
	maxOpenToSilent = 32
)

// query is the one message that opens a stream of any protocol.
type query struct {
	Ref     Ref         `cbor:"1,keyasint"`
	Height  bond.Height `cbor:"2,keyasint"`
	From    uint64      `cbor:"3,keyasint,omitempty"`
	UpTo    uint64      `cbor:"4,keyasint,omitempty"`
	Entries []Entry     `cbor:"5,keyasint,omitempty"`
	Sealed  *sealedKey  `cbor:"6,keyasint,omitempty"`
	After   *Subfeed    `cbor:"7,keyasint,omitempty"`
	Term    *term       `cbor:"8,keyasint,omitempty"`
	Fork    *fork       `cbor:"9,keyasint,omitempty"`
}

type reply struct {
	Err    fault.Wire  `cbor:"1,keyasint"`
	Height bond.Height `cbor:"2,keyasint"`
	Head   head        `cbor:"3,keyasint"`
	// Among are the holders as one of which the node is ready, if it is.
	Among    []peer.ID  `cbor:"4,keyasint,omitempty"`
	Entries  []Entry    `cbor:"5,keyasint,omitempty"`
	Sealed   *sealedKey `cbor:"6,keyasint,omitempty"`
	Subfeeds []listed   `cbor:"7,keyasint,omitempty"`
	Fork     *fork      `cbor:"8,keyasint,omitempty"`
	History  history    `cbor:"9,keyasint,omitzero"`
	Full     fault.Wire `cbor:"10,keyasint,omitzero"` // why the writer must sign no more
}

type answer struct {
	reply
	peer    peer.ID
	err     error
	current bool // it is ready among the holders that the asker knows
}

func (a answer) ok() bool    { return a.err == nil }
func (a answer) ready() bool { return a.err == nil && a.current }

func (r reply) readyAmong(holders []peer.ID) bool {
	return len(holders) > 0 && sameNodes(r.Among, holders)
}

func answered(answers []answer, p peer.ID) bool {
	return slices.ContainsFunc(answers, func(a answer) bool { return a.peer == p && a.ok() })
}

func highest(answers []answer) (height bond.Height) {
	for _, a := range answers {
		height = max(height, a.Height)
	}
	return height
}

func count(answers []answer, match func(answer) bool) (n int) {
	for _, a := range answers {
		if match(a) {
			n++
		}
	}
	return n
}

// peers remembers who failed to answer last time, so that no one waits for it.
type peers struct {
	mu     sync.Mutex
	silent map[peer.ID]bool
	open   map[peer.ID]int
}

func (ps *peers) begin(p peer.ID) bool {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if ps.silent[p] && ps.open[p] >= maxOpenToSilent {
		return false
	}
	ps.open[p]++
	return true
}

func (ps *peers) end(p peer.ID, answered bool) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.open[p]--
	ps.silent[p] = !answered
}

func (ps *peers) giveUp(on []peer.ID) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for _, p := range on {
		ps.silent[p] = true
	}
}

// expect has the next poll linger for peers that were given up on.
func (ps *peers) expect(some []peer.ID) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for _, p := range some {
		delete(ps.silent, p)
	}
}

func (ps *peers) allSilent(of []peer.ID) bool {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return !slices.ContainsFunc(of, func(p peer.ID) bool { return !ps.silent[p] })
}

// open sends a query to a member that may provide feeds.
func (s *Service) open(ctx context.Context, p peer.ID, protocol string, q query) (*stream.Conn, func(), error) {
	if err := s.ledger.View().Permits(p, bond.ProvideFeeds); err != nil {
		return nil, nil, fault.Unavailable.Errorf("%w", err)
	}
	c, done, err := stream.Dial(ctx, s.net, p, protocol)
	if err != nil {
		return nil, nil, err
	}
	c.MaxMessage, q.Height = maxReply, s.ledger.Head().Height
	if err := stream.Send(c, q); err != nil {
		done()
		return nil, nil, err
	}
	return c, done, nil
}

// ask makes one request, and keeps the proof of a fork that comes with its reply.
func (s *Service) ask(ctx context.Context, p peer.ID, protocol string, q query) (r reply, err error) {
	if !s.peers.begin(p) {
		return r, fault.Unavailable.Errorf("it has stopped answering")
	}
	c, done, err := s.open(ctx, p, protocol, q)
	if err == nil {
		r, err = stream.Receive[reply](c)
		done()
	}
	s.peers.end(p, err == nil || errors.Is(ctx.Err(), context.Canceled))
	s.noteFork(q.Ref, r.Fork)
	return r, cmp.Or(err, r.Err.Err())
}

// poll asks peers, of which this node may be one and then calls serve. It
// returns when all have answered, or linger after the answers are enough. It
// does not linger for those that failed to answer last time.
func (s *Service) poll(ctx context.Context, of []peer.ID, protocol string, serve handler, q query, linger time.Duration, enough func([]answer) bool) (answers []answer) {
	arrived := make(chan answer, len(of))
	for _, p := range of {
		started := s.server.Go(func(ctx context.Context) {
			ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
			defer cancel()
			a := answer{peer: p}
			if p == s.self {
				a.reply, a.err = serve(ctx, p, q)
				a.Height = max(s.ledger.Head().Height, 1)
			} else {
				a.reply, a.err = s.ask(ctx, p, protocol, q)
			}
			a.current = a.readyAmong(of)
			arrived <- a
		})
		if !started {
			arrived <- answer{peer: p, err: errStopping}
		}
	}
	var late <-chan time.Time
	for pending := slices.Clone(of); len(pending) > 0; {
		if enough(answers) && s.peers.allSilent(pending) {
			break
		} else if late == nil && enough(answers) {
			late = time.After(linger)
		}
		select {
		case a := <-arrived:
			answers = append(answers, a)
			pending = slices.DeleteFunc(pending, func(p peer.ID) bool { return p == a.peer })
		case <-late:
			s.peers.giveUp(pending)
			pending = nil
		case <-ctx.Done():
			pending = nil
		}
	}
	return answers
}

// survey polls peers for a log's head, until enough answers are good. The head
// that most agree on comes first, and then the longer before the shorter.
func (s *Service) survey(ctx context.Context, of []peer.ID, q query, enough int, good func(answer) bool) []answer {
	answers := s.poll(ctx, of, headProtocol, s.serveHead, q, stragglerWait, func(answers []answer) bool { return count(answers, good) >= enough })
	votes := map[head]int{}
	for _, a := range answers {
		votes[a.Head]++
	}
	slices.SortStableFunc(answers, func(a, b answer) int {
		return cmp.Or(votes[b.Head]-votes[a.Head], cmp.Compare(b.Head.Length, a.Head.Length))
	})
	return answers
}

var errStopping = fault.Unavailable.Errorf("the node is stopping")

// shortfall explains why too few answers were of use, or why one holder refused.
func shortfall(answers []answer, format string, args ...any) error {
	message := fmt.Sprintf(format, args...)
	kind := fault.Unavailable
	for _, a := range answers {
		if a.err != nil {
			message += fmt.Sprintf("\n  %s: %v", a.peer, a.err)
		} else if !a.current {
			message += fmt.Sprintf("\n  %s: it has not caught up with the other holders", a.peer)
		}
		if k := fault.Of(a.err); k == fault.Refused || k == fault.Corrupt {
			kind = k
		}
	}
	return kind.Errorf("%s", message)
}

// fetch returns at least the entry at from, and at most a batch, unchecked.
func (s *Service) fetch(ctx context.Context, p peer.ID, ref Ref, from, upTo uint64) ([]Entry, error) {
	r, err := s.ask(ctx, p, getProtocol, query{Ref: ref, From: from, UpTo: upTo})
	switch {
	case err != nil:
		return nil, err
	case len(r.Entries) == 0:
		return nil, fault.Unavailable.Errorf("it does not have entry %d", from)
	case r.Entries[0].Position != from || uint64(len(r.Entries)) > upTo-from:
		return nil, fault.Corrupt.Errorf("it sent other entries than those from %d", from)
	}
	return r.Entries, nil
}

// pull brings this node's log up to the head that a peer gave, and calls
// progress, which may be nil, after each batch. If it returns nil, the peer's
// log is the start of this node's.
func (s *Service) pull(ctx context.Context, p peer.ID, ref Ref, theirs head, progress func() error) error {
	for p != s.self {
		ours, err := s.store.head(local, ref)
		if err != nil {
			return err
		}
		var run []Entry
		if ours.Length >= theirs.Length {
			err = s.store.confirm(s.scope, ref, theirs)
		} else if run, err = s.fetch(ctx, p, ref, ours.Length, theirs.Length); err == nil {
			err = s.store.extend(s.scope, ref, run)
		}
		if errors.Is(err, errApart) {
			if ours, err = s.store.head(local, ref); err == nil {
				err = s.findFork(ctx, p, ref, min(ours.Length, theirs.Length))
			}
		}
		if err != nil || run == nil {
			return err
		}
		if s.advertise(ref.Feed); progress != nil {
			if err := progress(); err != nil {
				return err
			}
		}
	}
	return nil
}
