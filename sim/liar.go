package sim

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/text"
	"github.com/surety-store/surety/sim/internal/cluster"
	"github.com/surety-store/surety/sim/internal/data"
)

const (
	honestSize = 24 << 20 // over one page
	baitSize   = 6 << 20
	// reportWait is how long a run waits for the next report.
	reportWait = time.Minute
)

// liarPlay is one run of the liar scenario.
type liarPlay struct {
	Options
	path string // what the member puts; by default, bytes from the seed
	lie  cluster.Wrap
	dir  string

	cluster      *cluster.Cluster
	providers    []*cluster.Node
	member, liar *cluster.Node
	seen         observations
}

func (p *liarPlay) tell(format string, args ...any) {
	if p.Story != nil {
		fmt.Fprintf(p.Story, format+"\n", args...)
	}
}

func (p *liarPlay) run(ctx context.Context) (_ Result, err error) {
	p.tell("Starting %d providers, a member and a liar, on this machine's loopback.", p.Nodes-2)
	if p.cluster, err = cluster.New(ctx, p.dir, "provider-1", nil); err != nil {
		return Result{}, err
	}
	defer func() { err = errors.Join(err, p.cluster.Close()) }()
	if err := p.gather(ctx); err != nil {
		return Result{}, err
	}
	file, err := p.store(ctx)
	if err != nil {
		return Result{}, err
	}
	if err := p.deceive(ctx); err != nil {
		return Result{}, err
	}
	p.tell("")
	p.readBack(ctx, p.member, file.URI, "again, after dropping its own copy")
	if p.seen.members, err = p.cluster.Owner.Members(ctx); err != nil {
		return Result{}, err
	}
	result := p.seen.judge("liar", p.Seed)
	if result.OK {
		p.tell("\nThe file was stored with no server, and came back whole by both of its names.")
		p.tell("The liar's bytes were never kept. It lost its bond, and no honest node lost any.")
	}
	return result, nil
}

// gather has all the others join the owner's channel.
func (p *liarPlay) gather(ctx context.Context) error {
	p.tell("  provider-1 created the channel")
	p.providers = make([]*cluster.Node, p.Nodes-2)
	p.providers[0] = p.cluster.Owner
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(4)
	add := func(slot **cluster.Node, name string, role bond.Role, wrap cluster.Wrap) {
		g.Go(func() (err error) {
			*slot, err = p.cluster.Add(ctx, name, role, wrap)
			return err
		})
	}
	for i := 1; i < len(p.providers); i++ {
		add(&p.providers[i], fmt.Sprint("provider-", i+1), bond.RoleProvider, nil)
	}
	add(&p.member, "member", bond.RoleMember, nil)
	add(&p.liar, "liar", bond.RoleMember, p.lie)
	if err := g.Wait(); err != nil {
		return err
	}
	p.seen.providers, p.seen.liars = len(p.providers), []string{p.liar.ID.String()}
	p.tell("  the others joined by invite; each provider posted a bond, and was approved")
	return nil
}

// store has the member put a file, and another node get it by each name.
func (p *liarPlay) store(ctx context.Context) (file client.File, err error) {
	if p.path == "" {
		p.path = filepath.Join(p.dir, "data.bin")
		if err := data.Write(p.path, p.Seed, honestSize); err != nil {
			return file, err
		}
	}
	p.tell("\nThe member puts %s.", text.Safe(filepath.Base(p.path)))
	if file, err = p.member.Put(ctx, p.path, client.PutOptions{}); err != nil {
		return file, err
	}
	holders := make([]string, len(file.Holders))
	for i, id := range file.Holders {
		holders[i] = p.cluster.NameOf(id)
	}
	slices.Sort(holders)
	p.tell("  %s is on the disks of %s", humanize.IBytes(uint64(file.Size)), english.OxfordWordSeries(holders, "and"))
	p.tell("  its URI is %s\n  its CID is %s", text.Safe(file.URI), file.CID)

	reader, err := p.outsider()
	if err != nil {
		return file, err
	}
	p.readBack(ctx, reader, file.URI, "by its URI")
	p.readBack(ctx, reader, file.CID, "by its CID")
	return file, nil
}

// outsider returns a node that does not hold the member's bag, and so must fetch.
func (p *liarPlay) outsider() (*cluster.Node, error) {
	view := p.member.Ledger().View()
	me, err := view.MemberByNode(p.member.ID)
	if err != nil {
		return nil, err
	}
	bag, err := view.Bag(me.Bag)
	for _, n := range p.providers {
		if !slices.Contains(bag.Holders, n.ID) {
			return n, err
		}
	}
	return p.liar, err // it reads as honestly as any
}

// readBack has a node fetch the member's file anew, and compares the two.
func (p *liarPlay) readBack(ctx context.Context, n *cluster.Node, name, how string) {
	out := filepath.Join(p.dir, "read-back")
	defer os.RemoveAll(out)
	_, err := n.Remove(ctx, name, client.RemoveOptions{Local: true})
	if err == nil || errors.Is(err, client.ErrNotFound) || errors.Is(err, client.ErrRefused) {
		if _, err = n.Get(ctx, name, client.GetOptions{Output: out}); err == nil {
			err = data.Same(p.path, out)
		}
	}
	if err == nil {
		// Left there, the copy would make this node one more source.
		_, err = n.Remove(ctx, name, client.RemoveOptions{Local: true})
	}
	if err != nil {
		p.seen.unread = append(p.seen.unread, fmt.Sprintf("%s could not get the file %s: %v", n.Name, how, err))
		return
	}
	p.tell("  %s got the file %s: identical", n.Name, how)
}

// deceive has the liar share a file and the member ask for it.
func (p *liarPlay) deceive(ctx context.Context) error {
	bait := filepath.Join(p.dir, "bait.bin")
	if err := data.Write(bait, p.Seed, baitSize); err != nil {
		return err
	}
	shared, err := p.liar.Share(ctx, bait)
	if err != nil {
		return err
	}
	liar, err := p.liar.Ledger().View().MemberByNode(p.liar.ID)
	if err != nil {
		return err
	}
	p.tell("\nThe liar posts a bond of %s and shares a file. It flips a bit in each block that it sends.", humanize.Comma(int64(liar.Bond)))

	watching, stop := context.WithCancel(ctx)
	defer stop()
	updates := p.cluster.Owner.Ledger().Watch(watching)
	out := filepath.Join(p.dir, "bait.out")
	_, err = p.member.Get(ctx, shared.URI, client.GetOptions{Output: out})
	_, absent := os.Lstat(out)
	p.seen.caught = errors.Is(err, client.ErrCorrupt)
	p.seen.wrongBytes = absent == nil && data.Same(bait, out) != nil
	if !p.seen.caught {
		return ctx.Err()
	}
	p.tell("  the member asked for it, found a block that did not match its hash, and kept none of it")
	p.tell("  it banned the liar and alerted the providers; each asks the liar itself before it reports")
	return p.watch(ctx, updates)
}

// watch tells of each report until a bond burns, or the reports stop.
func (p *liarPlay) watch(ctx context.Context, updates <-chan chain.Update) error {
	for p.seen.burnedAt == 0 {
		select {
		case u := <-updates:
			for _, e := range u.Events {
				p.hear(e, u.Height)
			}
		case <-time.After(reportWait):
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (p *liarPlay) hear(e bond.Event, height bond.Height) {
	view := p.cluster.Owner.Ledger().View()
	name := func(a bond.Account) string {
		m, _ := view.Member(a) // an event names only members
		return p.cluster.NameOf(m.Node.String())
	}
	switch e.Kind {
	case bond.Reported:
		if e.Report != bond.BadBytes {
			break
		}
		p.seen.reports++
		p.tell("  block %d: %s reports the %s (report %d of the %d needed)", height, name(e.By), name(e.Account), e.Count, e.Needed)
	case bond.Burned:
		p.seen.burnedAt = p.seen.reports
		p.tell("  block %d: that is two thirds of the providers, and the %s's bond of %s is burned", height, name(e.Account), humanize.Comma(int64(e.Amount)))
	}
}
