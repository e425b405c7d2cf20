package chain

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/p2p"
)

const (
	// followTick is the resolution of the waits below and of those between dials.
	followTick = 100 * time.Millisecond
	// idleTick replaces it while nothing is awaited.
	idleTick = time.Second
	// maxLag is how many blocks a node may trail a busy ledger and still count as caught up.
	maxLag = 4
	// fetchLag is the gap from which history is quicker than consensus gossip.
	fetchLag = 3
	// fetchAfter is how long a smaller gap may last.
	fetchAfter = time.Second
	// doubtFor is how long the height that a peer claims is ignored after it failed to send blocks.
	doubtFor = 10 * time.Second
	// partingTime lets a former member receive the block that removed it.
	partingTime = 2 * time.Second
	// stalledAfter is a time without blocks that an idle ledger never reaches.
	stalledAfter = emptyBlockInterval + 10*time.Second
)

// standing is how a node stands to the ledger's tip.
type standing int32

const (
	behind   standing = iota // or out of touch
	caughtUp                 // as far as its peers tell
	shutOut                  // the providers do not count it as a member
)

func (c *Chain) setStanding(s standing) {
	if standing(c.standing.Swap(int32(s))) != s {
		c.changed.fire()
	}
}

// follower keeps this node linked to the right peers and level with them.
// All its fields belong to the goroutine in run.
type follower struct {
	chain   *Chain
	forward *forwarder
	history *history
	net     *p2p.Channel
	dialer  *dialer
	tasks   sync.WaitGroup
	results chan func()

	tip       *snapshot
	tipSince  time.Time
	providers map[peer.ID]bool // the active ones
	powers    map[peer.ID]int64
	notes     map[*link]*note
	doubted   map[peer.ID]time.Time // until when
	lagSince  time.Time             // when a peer was first seen ahead of this tip
	fetching  bool
}

// note is what the follower remembers of a link.
type note struct {
	heard   bool
	first   bond.Height // the first height that the peer claimed
	strayed time.Time   // when it was found to be no member
	checked bond.Height // the state in which that was last looked up
}

func newFollower(c *Chain, f *forwarder, h *history, net *p2p.Channel) *follower {
	return &follower{
		chain: c, forward: f, history: h, net: net, dialer: newDialer(net.Self()),
		results: make(chan func()), doubted: map[peer.ID]time.Time{},
	}
}

func (w *follower) run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer w.tasks.Wait()
	defer cancel()
	for {
		changed, moved := w.chain.Changed(), w.forward.moved.wait()
		settled, err := w.step(ctx)
		if err != nil {
			return err
		}
		w.chain.settled.Store(settled)
		tick := followTick
		if settled {
			tick = idleTick
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case report := <-w.results:
			report()
		case <-changed:
		case <-moved:
		case <-time.After(tick):
		}
	}
}

// spawn runs task in the background, and then report in the follower's goroutine.
func (w *follower) spawn(ctx context.Context, task func() error, report func(error)) {
	w.tasks.Go(func() {
		err := task()
		select {
		case w.results <- func() { report(err) }:
		case <-ctx.Done():
		}
	})
}

// step reports whether this node is caught up and has all the links it wants.
func (w *follower) step(ctx context.Context) (settled bool, err error) {
	if err := w.readTip(); err != nil {
		return false, err
	}
	links := w.forward.snapshot()
	notes := make(map[*link]*note, len(links))
	for _, l := range links {
		if notes[l] = w.notes[l]; notes[l] == nil {
			notes[l] = &note{}
		}
	}
	w.notes = notes

	if err := w.compare(ctx, links); err != nil {
		return false, err
	}
	level := w.chain.CaughtUp()
	if level {
		if err := w.dropStrangers(links); err != nil {
			return false, err
		}
	}

	// The state of a node that is behind may name only providers that have left.
	stalled := time.Since(w.tipSince) > stalledAfter
	var hubs []peer.ID
	if !level || stalled {
		hubs = w.net.Hubs()
	}
	dial, enough := w.dialer.plan(w.providers, hubs, links, w.providers[w.net.Self()] || stalled)
	for _, p := range dial {
		w.spawn(ctx, func() error { return w.forward.connect(ctx, p) }, func(err error) {
			w.chain.cfg.Log.Debug("outbound ledger link ended", "peer", p, "err", err)
			w.dialer.ended(p, err)
		})
	}
	return level && enough, nil
}

func (w *follower) readTip() error {
	tip := w.chain.tip.Load()
	if tip == w.tip {
		return nil
	}
	active, err := bond.NewView(tip).Active()
	w.tip, w.tipSince, w.lagSince = tip, time.Now(), time.Time{}
	w.providers = make(map[peer.ID]bool, len(active))
	w.powers = make(map[peer.ID]int64, len(active))
	for _, m := range active {
		w.providers[m.Node] = true
		w.powers[m.Node], _ = tip.power(m.Validator)
	}
	return err
}

func trails(head, tip bond.Height) bool { return tip > head+maxLag }

// claim is the height that a validator says it has.
type claim struct {
	height bond.Height
	power  int64
}

func powerOf(claims []claim) (power int64) {
	for _, c := range claims {
		power += c.power
	}
	return power
}

// sureHeight returns the greatest height that over a third of all power claims
// to have reached. At least one honest validator is among them.
func sureHeight(claims []claim, total int64) bond.Height {
	slices.SortFunc(claims, func(a, b claim) int { return cmp.Compare(b.height, a.height) })
	var power int64
	for _, c := range claims {
		if power += c.power; 3*power > total {
			return c.height
		}
	}
	return 0
}

// compare sets this node's standing from the heights that providers claim,
// and fetches blocks from the one furthest ahead.
func (w *follower) compare(ctx context.Context, links map[peer.ID]*link) error {
	head := w.tip.head.Height
	var source peer.ID
	var best, first bond.Height
	var claims []claim
	for p, l := range links {
		height, known := w.forward.height(l)
		// Only providers and hubs are dialled.
		if !known || !w.providers[p] && !l.outbound || height > head && time.Now().Before(w.doubted[p]) {
			continue
		}
		n := w.notes[l]
		if !n.heard {
			n.heard, n.first = true, height
		}
		first = max(first, n.first)
		claims = append(claims, claim{height, w.powers[p]})
		if source == "" || height > best {
			source, best = p, height
		}
	}
	own, total := w.tip.power(w.chain.self)
	w.chain.sureTip.Store(int64(sureHeight(claims, total)))

	// A node catches up by reaching where its peers stood when it met them,
	// since on a busy ledger it may never be level with them.
	level := source != "" && !trails(head, best) && (first <= head || w.chain.CaughtUp())
	// Whatever height this node signed at, some other validator of any two
	// thirds had by then voted for the block before it, and so had the one before that.
	if level && (own == 0 || 3*(own+powerOf(claims)) > 2*total) {
		if err := w.chain.signer.resumeAfter(max(head, best) + 2); err != nil {
			return err
		}
	}
	switch {
	case head > 0 && (level || w.chain.decides()):
		w.chain.setStanding(caughtUp)
	case source == "" && w.dialer.shutOut():
		w.chain.setStanding(shutOut)
	default:
		w.chain.setStanding(behind)
	}

	if best <= head || head == 0 || w.fetching {
		return nil
	}
	if w.lagSince.IsZero() {
		w.lagSince = time.Now()
	}
	if best < head+fetchLag && time.Since(w.lagSince) < fetchAfter {
		return nil
	}
	w.fetching = true
	w.spawn(ctx, func() error { return w.history.fetch(ctx, source, head) }, func(err error) {
		w.fetching = false
		if err != nil {
			w.chain.cfg.Log.Debug("fetch old blocks", "peer", source, "err", err)
			w.doubted[source] = time.Now().Add(doubtFor)
			w.chain.nudged.fire()
		}
	})
	if best > head+farBehind {
		w.chain.nudged.fire()
	}
	return nil
}

// dropStrangers cuts the links of those who are members no longer.
func (w *follower) dropStrangers(links map[peer.ID]*link) error {
	for p, l := range links {
		n := w.notes[l]
		if n.checked != w.tip.head.Height {
			n.checked = w.tip.head.Height
			switch _, err := bond.NewView(w.tip).MemberByNode(p); {
			case err == nil:
				n.strayed = time.Time{}
			case !errors.Is(err, fault.NotFound):
				return err
			case n.strayed.IsZero():
				n.strayed = time.Now()
			}
		}
		if !n.strayed.IsZero() && time.Since(n.strayed) > partingTime {
			l.cut()
		}
	}
	return nil
}
