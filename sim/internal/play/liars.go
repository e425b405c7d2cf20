package play

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/cluster"
	"github.com/surety-store/surety/sim/internal/data"
	"github.com/surety-store/surety/sim/internal/history"
	"github.com/surety-store/surety/sim/internal/scenario"
)

// liar is a node that flips a bit in each block of file data that it sends to its victims.
type liar struct {
	node   *cluster.Node
	record history.Lie
	must   bool // it has lied, and its victims are enough to convict it
	bait   *file
	wasted map[victim]int64 // under play.mu
}

// victim is a node between two of its starts, since a start forgets bans.
type victim struct {
	name   string
	starts int
}

// share has the node offer a file that no one else has.
func (a *act) share(ctx context.Context) (*file, error) {
	f := &file{name: fmt.Sprintf("bait-%08x", a.random.Uint32()), size: a.Size}
	path := filepath.Join(a.Dir, f.name)
	err := data.Write(path, a.Seed, f.size)
	if err == nil {
		f.stored, err = ask(ctx, a.node, func(ctx context.Context, c *client.Client) (client.File, error) { return c.Share(ctx, path) })
	}
	return f, err
}

// others returns the named nodes, or else all with the members first, but not the fault's own.
func (a *act) others() []*cluster.Node {
	names := a.Pick(a.To)
	if len(names) == 0 {
		names = slices.Concat(a.MemberNames(), a.ProviderNames())
	}
	return slices.DeleteFunc(a.cluster.Named(names...), func(n *cluster.Node) bool { return n == a.node })
}

func (a *act) lie(ctx context.Context) (string, error) {
	targets := a.others()
	if len(targets) == 0 {
		return "", errors.New("there is no one to lie to")
	}
	bait, err := a.share(ctx)
	if err != nil {
		return "", err
	}
	l := &liar{node: a.node, bait: bait, wasted: map[victim]int64{}, record: history.Lie{Node: a.node.Name, Providers: a.Providers}}
	for _, n := range targets {
		if slices.Contains(a.ProviderNames(), n.Name) {
			l.record.Victims++
		}
	}
	a.locked(func() { a.liars = append(a.liars, l) })
	bit := a.random.IntN(1 << 30)
	a.node.Tamper(func(to peer.ID, id cid.Cid, block []byte) []byte {
		named := a.cluster.Named(a.cluster.NameOf(to))
		if id.Type() != cid.Raw || len(block) == 0 || len(named) == 0 || len(a.To) > 0 && !slices.Contains(targets, named[0]) {
			return block
		}
		a.locked(func() { l.wasted[victim{named[0].Name, named[0].Starts()}] += int64(len(block)) })
		block = slices.Clone(block)
		block[bit/8%len(block)] ^= 1 << (bit % 8)
		return block
	})
	a.note("%s, which has a bond, shares a file; from now on it flips a bit in each block that it sends to %s",
		a.name(), cmp.Or(a.series(a.Pick(a.To)), "anyone"))

	// In a busy channel another may be the first to notice.
	err = insist(ctx, func() error {
		op := a.get(ctx, targets[0], bait, false)
		if a.record(op); a.wasteOf(l) > 0 && !op.OK() {
			return nil
		}
		return fmt.Errorf("%s was not lied to: %s", targets[0].Name, op.Err)
	})
	l.must = err == nil && l.record.MustBurn()
	return fmt.Sprintf("%s asked %s for the file, and kept none of it; each provider that is alerted asks for itself", targets[0].Name, a.name()), err
}

// tempt has each provider ask a liar for itself, if other faults may have swallowed the alerts.
func (p *play) tempt(ctx context.Context, l *liar) {
	if !slices.ContainsFunc(p.faults, func(f scenario.Fault) bool {
		return slices.Contains([]scenario.Kind{scenario.Stop, scenario.Crash, scenario.Destroy, scenario.Rollback, scenario.Partition, scenario.Join}, f.Kind)
	}) {
		return
	}
	active, _ := p.active(ctx) // it is called again
	for _, n := range active {
		if n != l.node {
			p.record(p.get(ctx, n, l.bait, false))
		}
	}
}

func (p *play) wasteOf(l *liar) (total int64) {
	p.locked(func() {
		for _, bytes := range l.wasted {
			total += bytes
		}
	})
	return total
}

func (p *play) wasted() (total int64) {
	var liars []*liar
	p.locked(func() { liars = slices.Clone(p.liars) })
	for _, l := range liars {
		total += p.wasteOf(l)
	}
	return total
}

// tallyLies runs once the nodes have stopped.
func (p *play) tallyLies() {
	for _, l := range p.liars {
		for _, v := range slices.SortedFunc(maps.Keys(l.wasted), func(a, b victim) int { return cmp.Or(cmp.Compare(a.name, b.name), a.starts-b.starts) }) {
			l.record.Wasted = append(l.record.Wasted, history.Waste{Victim: v.name, Bytes: l.wasted[v]})
		}
		p.history.Lies = append(p.history.Lies, l.record)
	}
}

// frame has providers report honest nodes for bad bytes, twice each.
func (a *act) frame(ctx context.Context) (string, error) {
	block, filed := cid.MustParse("bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku"), 0 // the empty one
	for _, accused := range a.others() {
		if _, err := ask(ctx, accused, func(ctx context.Context, c *client.Client) (client.Member, error) { return c.PostBond(ctx, 1e6) }); err != nil {
			return "", err
		}
		for _, n := range a.cluster.Named(a.Pick(a.Nodes)...) {
			report := func() error {
				return n.WithLedger(ctx, func(ctx context.Context, ledger *chain.Chain) error {
					return ledger.Submit(ctx, n.Keys.Account, bond.Report{Accused: accused.ID, Kind: bond.BadBytes, Block: block})
				})
			}
			open := false
			err := insist(ctx, func() error {
				err := report()
				refused := errors.Is(err, client.ErrRefused)
				open = err == nil || refused && strings.Contains(err.Error(), "open already")
				// The bond may be gone, or another fault may have taken the accuser's vote.
				if open || refused && filed > 0 && (len(a.faults) > 1 || a.hasBurned(ctx, accused)) {
					return nil
				}
				return err
			})
			if err != nil {
				return "", err
			} else if !open {
				continue
			} else if filed++; report() == nil {
				return "", breach(fmt.Sprintf("%s could report %s twice", n.Name, a.the(accused.Name)))
			}
		}
	}
	return fmt.Sprintf("%s filed %s on %s", a.series(a.Pick(a.Nodes)), english.Plural(filed, "false report", ""), a.series(a.Pick(a.To))), nil
}

func (p *play) hasBurned(ctx context.Context, n *cluster.Node) bool {
	burned, _ := inLatest(ctx, p, p.burned) // it is asked again
	return slices.Contains(burned, n.Name)
}

// unbonded has a node share a file and take its bond back, while the DHT still names it.
func (a *act) unbonded(ctx context.Context) (string, error) {
	bait, err := a.share(ctx)
	if err != nil {
		return "", err
	}
	var sent atomic.Int64
	a.node.Tamper(func(_ peer.ID, _ cid.Cid, block []byte) []byte { sent.Add(int64(len(block))); return block })
	me := func(v bond.View) (bond.Member, error) { return v.MemberByNode(a.node.ID) }
	reader := a.others()[0]
	err = insist(ctx, func() error {
		if m, err := inView(ctx, reader, me); err != nil || m.Bond == 0 && m.Unbonding > 0 {
			return err
		}
		return errors.Join(errors.New("the bond was not withdrawn"), a.node.Do(ctx, func(ctx context.Context, l *cluster.Life) error {
			_, err := l.WithdrawBond(ctx)
			return err
		}))
	})
	if err != nil {
		return "", err
	}
	err = insist(ctx, func() error {
		err := reader.Do(ctx, func(ctx context.Context, l *cluster.Life) error {
			return l.Cat(ctx, bait.stored.URI, 0, -1, io.Discard)
		})
		if err == nil || sent.Load() > 0 || strings.Contains(err.Error(), "may not be a source") {
			return nil
		}
		return err
	})
	if sent.Load() > 0 {
		return "", breach(fmt.Sprintf("%s took %s from %s, which has no bond", reader.Name, humanize.IBytes(uint64(sent.Load())), a.name()))
	}
	return fmt.Sprintf("%s offered a file with no bond, and %s found it there and would not take it", a.name(), reader.Name), err
}
