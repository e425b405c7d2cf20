// Package play runs a scenario on real nodes, and writes down its history.
package play

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/sim/internal/cluster"
	"github.com/surety-store/surety/sim/internal/history"
	"github.com/surety-store/surety/sim/internal/link"
	"github.com/surety-store/surety/sim/internal/scenario"
)

const (
	// pollEvery is how often a condition is looked at again.
	pollEvery = 100 * time.Millisecond
	// joinsAtOnce is how many nodes join side by side.
	joinsAtOnce = 4
)

// Options shape a run.
type Options struct {
	Seed int64
	Dir  string // an empty folder for the homes
	// Story is told what happens, in plain words.
	Story io.Writer
	// Exhibit is a file or tree that a member puts first, and another node gets by both names.
	Exhibit string
}

// play is one run.
type play struct {
	Options
	*scenario.Scenario
	cluster *cluster.Cluster
	owner   *cluster.Node
	faults  []scenario.Fault
	began   time.Time

	// lasting is the work that goes on until the history is complete.
	lasting sync.WaitGroup
	show    context.Context

	mu        sync.Mutex
	history   history.History
	files     []*file // acknowledged
	feeds     []*feed
	liars     []*liar
	roles     map[*cluster.Node]*role
	granted   uint64
	newcomers int
	entries   int // values appended so far
	watch     watchState
}

// role is what the scenario has made of a node.
type role struct {
	busy    sync.Mutex   // held while a fault starts or stops it
	gone    bool         // for good
	retired bool         // as a provider, it is not expected back
	cutOff  atomic.Int64 // requests that were under way when it went down
}

// Run plays a scenario that has been checked. A broken rule is in the history, and is no error.
func Run(ctx context.Context, s *scenario.Scenario, o Options) (*history.History, error) {
	p := &play{Options: o, Scenario: s, roles: map[*cluster.Node]*role{}, watch: newWatchState()}
	p.faults = p.timeline()
	p.cluster = &cluster.Cluster{Dir: o.Dir, Links: link.New(o.Seed)}
	for _, f := range p.faults {
		p.cluster.Ahead += max(0, -f.By)
	}
	var end context.CancelFunc
	p.show, end = context.WithCancel(ctx)
	err := p.form(ctx)
	if err == nil {
		p.perform(ctx)
	}
	end()
	p.lasting.Wait()
	if stopped := p.cluster.Close(); err != nil || ctx.Err() != nil {
		return nil, errors.Join(err, stopped, ctx.Err())
	} else if stopped != nil {
		p.failed(stopped)
	}
	p.tallyLies()
	for _, n := range p.cluster.Nodes() {
		p.history.Nodes = append(p.history.Nodes, history.Node{Name: n.Name, ID: n.ID.String()})
	}
	p.history.PutWithin = p.Workload.PutWithin
	return &p.history, nil
}

// form brings all nodes into one channel, and then imposes the settings and links.
func (p *play) form(ctx context.Context) (err error) {
	p.tell("Starting %s on this machine's loopback.", p.cast())
	for _, name := range p.Names() {
		if _, err := p.cluster.Add(ctx, name); err != nil {
			return err
		}
	}
	nodes := p.cluster.Nodes()
	p.owner, p.granted = nodes[0], uint64(bond.DefaultSettings().InviteCredit)
	if err := p.owner.Do(ctx, func(ctx context.Context, l *cluster.Life) error {
		_, err := l.CreateChannel(ctx, "sim")
		return err
	}); err != nil {
		return err
	}
	// Members first, while one provider decides alone and blocks are cheap.
	for _, group := range []struct {
		role  bond.Role
		nodes []*cluster.Node
	}{{bond.RoleMember, nodes[p.Providers:]}, {bond.RoleProvider, nodes[1:p.Providers]}} {
		g, joining := errgroup.WithContext(ctx)
		g.SetLimit(joinsAtOnce)
		for _, n := range group.nodes {
			g.Go(func() error { return p.admit(joining, n, group.role) })
		}
		if err := g.Wait(); err != nil {
			return err
		}
	}
	p.tell("  %s created the channel, and the others joined by invite; each provider posted a bond", p.owner.Name)
	if err := p.furnish(ctx); err != nil {
		return err
	}
	for _, l := range p.Links {
		p.cluster.Links.Impose(link.Rule{Nodes: p.ends(l.Nodes), To: p.ends(l.To), Quality: l.Quality})
	}
	return nil
}

func (p *play) furnish(ctx context.Context) error {
	for _, s := range p.Settings {
		if err := p.owner.Do(ctx, func(ctx context.Context, l *cluster.Life) error {
			_, err := l.Set(ctx, s.Key, s.Value)
			return err
		}); err != nil {
			return fmt.Errorf("set %s: %w", s.Key, err)
		}
	}
	g, ctx := errgroup.WithContext(ctx)
	p.feeds = make([]*feed, 0, p.Members)
	for _, n := range p.cluster.Named(p.MemberNames()...) {
		if p.Workload.Appends > 0 {
			f := &feed{name: "the feed of " + n.Name, writer: n}
			p.feeds = append(p.feeds, f)
			g.Go(func() error { return f.create(ctx, n) })
		}
	}
	return g.Wait()
}

// admit sees a node into the channel, whatever is going wrong meanwhile.
func (p *play) admit(ctx context.Context, n *cluster.Node, role bond.Role) error {
	ctx, cancel := context.WithTimeout(ctx, max(p.Patience, time.Minute))
	defer cancel()
	invite, err := ask(ctx, p.owner, func(ctx context.Context, c *client.Client) (client.Invite, error) {
		return c.Invite(ctx, client.InviteOptions{Role: string(role)})
	})
	if err == nil {
		_, err = ask(ctx, n, func(ctx context.Context, c *client.Client) (client.Channel, error) { return c.Join(ctx, invite.Token) })
	}
	if err != nil {
		return fmt.Errorf("%s cannot join: %w", n.Name, err)
	}
	channel, err := inView(ctx, n, bond.View.Channel)
	p.locked(func() { p.granted += uint64(channel.Settings.InviteCredit) })
	return err
}

// perform runs the workload and the faults, and then looks at what is left.
func (p *play) perform(ctx context.Context) {
	p.began = time.Now()
	p.observe()
	if p.Exhibit != "" {
		p.exhibit(ctx)
	}
	var acting sync.WaitGroup
	acting.Go(func() { p.work(ctx) })
	for i, f := range p.faults {
		acting.Go(func() { p.inflict(ctx, f, p.random(fmt.Sprint("fault ", i))) })
	}
	acting.Wait()
	slices.SortStableFunc(p.history.Faults, func(a, b history.Fault) int { return int(a.Start - b.Start) })
	p.conclude(ctx)
}

func (p *play) now() time.Duration { return time.Since(p.began) }

func (p *play) locked(fn func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	fn()
}

func (p *play) roleOf(n *cluster.Node) *role {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.roles[n] == nil {
		p.roles[n] = new(role)
	}
	return p.roles[n]
}

// present returns the nodes that are not gone for good.
func (p *play) present() []*cluster.Node {
	return slices.DeleteFunc(p.cluster.Nodes(), func(n *cluster.Node) (gone bool) {
		r := p.roleOf(n)
		p.locked(func() { gone = r.gone })
		return gone
	})
}

// ends is Pick for a link, on which "all" takes in those who join later too.
func (p *play) ends(words []string) []string {
	if slices.Contains(words, "all") {
		return []string{link.Everyone}
	}
	return p.Pick(words)
}

func (p *play) failed(err error) {
	p.locked(func() { p.history.End.Failed = append(p.history.End.Failed, err.Error()) })
}

// random returns a source of its own for each purpose, so that no timing can
// change what another draws.
func (p *play) random(purpose string) *rand.Rand {
	var key [32]byte
	copy(key[:], fmt.Sprint(p.Seed, " ", purpose))
	return rand.New(rand.NewChaCha8(key))
}

// insist tries until fn succeeds or ctx ends, and returns the last telling error.
func insist(ctx context.Context, fn func() error) (last error) {
	for {
		err := fn()
		if err == nil || ctx.Err() == nil || last == nil {
			last = err
		}
		if err == nil || !stream.Sleep(ctx, pollEvery) {
			return last
		}
	}
}

// ask is a request that is repeated until the node answers it.
func ask[R any](ctx context.Context, n *cluster.Node, fn func(context.Context, *client.Client) (R, error)) (result R, _ error) {
	err := insist(ctx, func() error {
		return n.Do(ctx, func(ctx context.Context, l *cluster.Life) (err error) {
			result, err = fn(ctx, l.Client)
			return err
		})
	})
	return result, err
}
