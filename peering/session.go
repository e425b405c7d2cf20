package peering

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// patience is how long a download waits for a source that broke off.
	patience = 15 * time.Second
	// retryEvery is how often it looks for sources meanwhile.
	retryEvery = 500 * time.Millisecond
	// maxLinks bounds the sources of one download.
	maxLinks = 8
)

// source is a peer to take blocks from.
type source struct {
	peer peer.ID
	root cid.Cid // the object under which it holds them
	size int64   // what its bond must cover
	// conn is set for an uploader, who has opened the stream itself and is
	// the one exception to the source rule.
	conn *stream.Conn
	// trial is set for this account's own IPFS peer, when nothing is kept of
	// what it sends. It is neither under the source rule nor accused.
	trial *peer.AddrInfo
	// delivery is set for the uploader of a pending object, however it is reached.
	delivery *delivery
}

// finder offers sources to add, and returns when it knows of no more.
type finder func(ctx context.Context, add func(source))

// wanted is one block that the session owes its caller.
type wanted struct {
	cas.Want
	answer  chan cas.Answer
	since   time.Time
	done    bool
	flying  int       // links that have asked for it and wait
	asked   time.Time // when one last did
	lacking []peer.ID // sources that do not have it, or withhold it
	refused troubles  // the latter
}

// session is a cas.Source that spreads requests over every source it finds.
// It ends, failing all that is still wanted, when no source has some block.
// While nothing is wanted it does nothing, and may stay open for any time.
type session struct {
	svc     *Service
	subject string // what is fetched, for errors
	cancel  context.CancelFunc
	workers sync.WaitGroup
	changed chan struct{} // tells steer to look again
	asked   chan struct{} // tells watch that something is wanted

	mu       sync.Mutex
	wake     *sync.Cond // tells links to look again
	queue    []*wanted  // asked of no link, in the caller's order
	links    map[peer.ID]*link
	shared   bool // it is an Origin
	troubles troubles
	brokeAt  time.Time // when a source that had delivered last failed
	lost     bool      // a source was dropped since the last search
	err      error
}

// newSession starts to look for sources. The reserve, if any, is used only
// when the others run out.
func (s *Service) newSession(ctx context.Context, subject string, find finder, reserve *source) *session {
	n := &session{svc: s, subject: subject, changed: make(chan struct{}, 1), asked: make(chan struct{}, 1), links: map[peer.ID]*link{}}
	n.wake = sync.NewCond(&n.mu)
	ctx, n.cancel = context.WithCancel(ctx)
	n.workers.Go(func() { n.fail(n.steer(ctx, find, reserve)) })
	n.workers.Go(func() { n.watch(ctx) })
	return n
}

// Ask implements cas.Source.
func (n *session) Ask(want cas.Want) <-chan cas.Answer {
	w := &wanted{Want: want, answer: make(chan cas.Answer, 1), since: time.Now()}
	if refusal := n.svc.lists.CheckCID(want.CID); refusal != nil {
		w.finish(cas.Answer{Err: refusal})
		return w.answer
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.err != nil {
		w.finish(cas.Answer{Err: n.err})
		return w.answer
	}
	n.queue = append(n.queue, w)
	if len(n.links) == 0 {
		n.poke()
	}
	signal(n.asked)
	n.wake.Broadcast()
	return w.answer
}

func (w *wanted) finish(a cas.Answer) {
	if !w.done {
		w.done = true
		w.answer <- a
	}
}

// close returns once nothing of the session runs. It reports whether the
// session had ended for want of a source.
func (n *session) close() (starved bool) {
	n.cancel()
	n.workers.Wait()
	return fault.Of(n.err) != fault.Other
}

func (n *session) poke() { signal(n.changed) }

// steer finds sources, again whenever they run out, until it is hopeless.
func (n *session) steer(ctx context.Context, find finder, reserve *source) error {
	add := func(src source) { n.add(ctx, src) }
	var searched time.Time
	var again *source // the reserve, once it is in use and if it can be dialled
	search := func() {
		n.mu.Lock()
		n.lost = false
		n.mu.Unlock()
		find(ctx, add)
		if again != nil {
			add(*again)
		}
		searched = time.Now()
	}
	search()
	for ctx.Err() == nil {
		n.mu.Lock()
		block, starved := n.starved()
		hope := time.Since(n.brokeAt) < patience
		stuck := n.lost && time.Since(searched) > overdue && n.allLagging()
		n.mu.Unlock()
		switch {
		case !starved && stuck:
			search()
		case !starved:
			select {
			case <-n.changed:
			case <-ctx.Done():
			}
		case reserve != nil:
			if add(*reserve); reserve.conn == nil {
				again = reserve
			}
			reserve = nil
		case searched.Before(block.since): // streams that idled out can simply be opened again
			search()
		case !hope:
			if err := n.verdict(block); !n.giveUp(block, err) {
				return err
			}
		default:
			search()
			stream.Sleep(ctx, retryEvery)
		}
	}
	return ctx.Err()
}

// starved returns a queued block that no present source can give.
func (n *session) starved() (*wanted, bool) {
	for _, w := range n.queue {
		able := len(n.links)
		for _, p := range w.lacking {
			if n.links[p] != nil {
				able--
			}
		}
		if able == 0 {
			return w, true
		}
	}
	return nil, false
}

func (n *session) verdict(w *wanted) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, p := range w.lacking {
		n.troubles.note(p, fault.Unavailable.Errorf("has no good copy of block %s", w.CID))
	}
	for _, t := range w.refused {
		n.troubles.note(t.peer, t.err)
	}
	// The channel's list binds the sources that are out of reach too.
	if n.svc.lists.now().channel.bearsOut(w.refused.listed()) {
		return w.refused.explain("cannot fetch " + n.subject)
	}
	return n.troubles.explain("cannot fetch " + n.subject)
}

// giveUp fails one block, in a session that still has a source for the others,
// if that block is withheld or the session has several readers.
func (n *session) giveUp(w *wanted, err error) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.shared && len(w.refused) == 0 || len(n.links) == 0 {
		return false
	}
	w.finish(cas.Answer{Err: err})
	n.queue = slices.DeleteFunc(n.queue, func(queued *wanted) bool { return queued == w })
	return true
}

// fail answers all that is wanted, now and later, with err.
func (n *session) fail(err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.err != nil {
		return
	}
	n.err = err
	for _, w := range n.queue {
		w.finish(cas.Answer{Err: err})
	}
	for _, l := range n.links {
		for _, f := range l.flights {
			f.finish(cas.Answer{Err: err})
		}
	}
	n.queue = nil
	n.cancel()
	n.wake.Broadcast()
}

// add starts to use src, if the source rule allows it.
func (n *session) add(ctx context.Context, src source) {
	if src.peer == n.svc.self {
		return
	}
	refusal := n.svc.admit(src)
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case refusal != nil:
		n.troubles.note(src.peer, refusal)
	case src.conn != nil && n.links[src.peer] != nil:
		// The uploader is a source already, and has nothing more to give.
	case n.err == nil && n.links[src.peer] == nil && (len(n.links) < maxLinks || src.conn != nil):
		l := &link{source: src, session: n, window: window{size: firstWindow}, began: time.Now()}
		n.links[src.peer] = l
		n.workers.Go(func() { n.drop(l, l.run(ctx)) })
	}
}

// drop removes a link that has ended, and puts its requests back.
func (n *session) drop(l *link, cause error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.links, l.peer)
	n.lost = true
	for _, f := range slices.Backward(l.flights) {
		n.land(f.wanted)
	}
	if n.err == nil { // after that, it only says that the session has ended
		n.troubles.note(l.peer, cause)
	}
	if l.delivered && l.conn == nil && errors.Is(cause, fault.Unavailable) {
		n.brokeAt = time.Now()
	}
	n.poke()
	n.wake.Broadcast()
}

// land notes that one link's wait for w is over. If the block has not come,
// and no other link waits for it, it goes to the head of the queue.
func (n *session) land(w *wanted) {
	if w.flying--; w.flying == 0 && !w.done {
		n.queue = slices.Insert(n.queue, 0, w)
		n.poke()
	}
}
