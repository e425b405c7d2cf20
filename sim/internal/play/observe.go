package play

import (
	"context"
	"encoding/hex"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/sim/internal/cluster"
	"github.com/surety-store/surety/sim/internal/history"
)

const (
	sampleEvery = 250 * time.Millisecond
	// sampleShare keeps sampling to one part in so many of a core.
	sampleShare = 20
	// watchers is how many providers' ledgers are watched, so that one is up.
	watchers = 7
)

// watchState is what the observers keep between looks. It is under play.mu.
type watchState struct {
	heard  map[bond.Height]bool
	height bond.Height // of states
	states map[string]bond.State
	rotten map[string]bool // paths that were damaged on purpose
}

func newWatchState() watchState {
	return watchState{heard: map[bond.Height]bool{}, states: map[string]bond.State{}, rotten: map[string]bool{}}
}

// inView reads a node's own copy of the ledger.
func inView[R any](ctx context.Context, n *cluster.Node, fn func(bond.View) (R, error)) (result R, _ error) {
	err := n.WithLedger(ctx, func(_ context.Context, ledger *chain.Chain) (err error) {
		result, err = fn(ledger.View())
		return err
	})
	return result, err
}

// inLatest reads the ledger of the running node that has the most of it.
func inLatest[R any](ctx context.Context, p *play, fn func(bond.View) (R, error)) (result R, _ error) {
	ahead, most := p.owner, bond.Height(0)
	for _, n := range p.cluster.Nodes() {
		_ = n.WithLedger(ctx, func(_ context.Context, ledger *chain.Chain) error {
			if height := ledger.Head().Height; height > most {
				ahead, most = n, height
			}
			return nil
		})
	}
	return inView(ctx, ahead, fn)
}

func (p *play) observe() {
	for _, n := range p.cluster.Nodes()[:min(p.Providers, watchers)] {
		p.lasting.Go(func() {
			for stream.Sleep(p.show, pollEvery) {
				_ = n.WithLedger(p.show, p.listen) // until it goes down
			}
		})
	}
	p.lasting.Go(func() {
		for turn, took := 0, time.Duration(0); stream.Sleep(p.show, max(sampleEvery, sampleShare*took)); turn++ {
			start, nodes := time.Now(), p.cluster.Nodes()
			p.sample(p.show)
			if l, err := p.audit(p.show, nodes[turn%len(nodes)]); err == nil {
				p.locked(func() { p.history.Ledgers = append(p.history.Ledgers, l) })
			}
			took = time.Since(start)
		}
	})
}

func (p *play) listen(ctx context.Context, ledger *chain.Chain) error {
	updates := ledger.Watch(ctx)
	p.compareStates(ledger)
	for u := range updates {
		view, first := ledger.View(), false
		p.locked(func() { first, p.watch.heard[u.Height] = !p.watch.heard[u.Height], true })
		if !first {
			continue
		}
		for _, e := range u.Events {
			p.hear(view, e, u.Height)
		}
		if slices.ContainsFunc(u.Events, func(e bond.Event) bool { return e.Kind == bond.ProvidersChanged }) {
			p.compareStates(ledger)
		}
	}
	return nil
}

func (p *play) hear(view bond.View, e bond.Event, height bond.Height) {
	event := history.Event{Height: int64(height), Charge: string(e.Report)}
	switch e.Kind {
	case bond.Reported:
		by, _ := view.Member(e.By) // an event names only members
		event.Kind, event.Node, event.By = history.Reported, p.cluster.NameOf(e.Node), p.cluster.NameOf(by.Node)
		p.happened(event, "%s reports %s for %s (report %d of the %d needed)", event.By, p.the(event.Node), e.Report, e.Count, e.Needed)
	case bond.Burned:
		event.Kind, event.Node = history.Burned, p.cluster.NameOf(e.Node)
		p.happened(event, "that is two thirds of the providers, and %s's bond of %s is burned", p.the(event.Node), humanize.Comma(int64(e.Amount)))
	default:
	}
}

// compareStates finds the providers that have been suspended, or become active.
func (p *play) compareStates(ledger *chain.Chain) {
	height := ledger.Head().Height
	members, _ := ledger.View().Members() // a ledger that fails stops its node
	var changed []history.Event
	p.locked(func() {
		if height <= p.watch.height {
			return
		}
		for _, m := range members {
			name := p.cluster.NameOf(m.Node)
			kind := map[bond.State]history.EventKind{bond.StateActive: history.Activated, bond.StateSuspended: history.Suspended}[m.State]
			if kind != "" && p.watch.height > 0 && p.watch.states[name] != m.State {
				changed = append(changed, history.Event{Kind: kind, Height: int64(height), Node: name, Charge: string(m.Suspension.Cause)})
			}
			p.watch.states[name] = m.State
		}
		p.watch.height = height
	})
	for _, e := range changed {
		p.happened(e, "%s is %s", e.Node, e.Kind)
	}
}

func (p *play) happened(e history.Event, format string, args ...any) {
	e.At = p.now()
	p.locked(func() { p.history.Events = append(p.history.Events, e) })
	p.note("block %d: "+format, append([]any{e.Height}, args...)...)
}

// sample counts the copies that the running, active providers have on disk.
func (p *play) sample(ctx context.Context) {
	active, err := p.active(ctx)
	if err != nil {
		return
	}
	active = slices.DeleteFunc(active, func(n *cluster.Node) bool { return !n.Up() })
	files := slices.DeleteFunc(p.kept(), func(f *file) bool { return f.stored.Dir })
	s := history.Sample{At: p.now(), Files: len(files), Least: len(active), Wasted: p.wasted()}
	for _, f := range files {
		copies := 0
		for _, n := range active {
			if _, err := os.Stat(f.pathOn(n)); err == nil && (!p.rotten(f.pathOn(n)) || p.whole(ctx, n, f)) {
				copies++
			}
		}
		s.Least, s.Mean = min(s.Least, copies), s.Mean+float64(copies)/float64(len(files))
	}
	p.locked(func() { p.history.Samples = append(p.history.Samples, s) })
}

func (p *play) rotten(path string) (is bool) {
	p.locked(func() { is = p.watch.rotten[path] })
	return is
}

// active returns the active providers, running or not.
func (p *play) active(ctx context.Context) ([]*cluster.Node, error) {
	members, err := inLatest(ctx, p, bond.View.Active)
	return slices.DeleteFunc(p.cluster.Nodes(), func(n *cluster.Node) bool {
		return !slices.ContainsFunc(members, func(m bond.Member) bool { return m.Node == n.ID })
	}), err
}

// audit adds up the credit in one node's ledger.
func (p *play) audit(ctx context.Context, n *cluster.Node) (l history.Ledger, _ error) {
	err := n.WithLedger(ctx, func(_ context.Context, ledger *chain.Chain) error {
		head, view := ledger.Head(), ledger.View()
		if head.Height == 0 {
			return errors.New("it has no ledger")
		}
		channel, err := view.Channel()
		if err != nil {
			return err
		}
		l = history.Ledger{Node: n.Name, Height: int64(head.Height), Hash: hex.EncodeToString(head.Hash), Issued: uint64(channel.Issued), Burned: uint64(channel.Burned)}
		spent, err := view.Spent()
		if l.Burned += uint64(spent); err != nil {
			return err
		}
		for b, err := range view.Bags(0) {
			if l.Held += uint64(b.Deposit); err != nil {
				return err
			}
		}
		members, err := view.Members()
		for _, m := range members {
			l.Held += uint64(m.Credit + m.Bond + m.Unbonding)
		}
		for c, err := range view.AllCommitments(0) {
			if err != nil {
				return err
			}
			l.Held += uint64(c.Held())
		}
		return err
	})
	return l, err
}
