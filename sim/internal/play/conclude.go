package play

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/sim/internal/cluster"
	"github.com/surety-store/surety/sim/internal/history"
)

// lastLook is the least time that each check gets, when patience has run out.
const lastLook = 20 * time.Second

// conclude gives the channel time to mend, and records how it ends.
func (p *play) conclude(ctx context.Context) {
	deadline := time.Now().Add(p.Patience)
	// Each try may outlast the deadline, so that the last one shows the channel and not a timeout.
	await := func(what func(context.Context) error) error {
		waiting, cancel := context.WithDeadline(ctx, deadline)
		defer cancel()
		return insist(waiting, func() error {
			try, cancel := context.WithTimeout(ctx, max(time.Until(deadline), lastLook))
			defer cancel()
			return what(try)
		})
	}
	if err := await(p.verdicts); err != nil {
		p.failed(err)
	}
	var end history.End
	_ = await(func(ctx context.Context) (err error) { end.Copies, err = p.countCopies(ctx); return err })
	p.sample(ctx)
	for i, f := range p.kept() {
		p.readBack(await, i, func(ctx context.Context, n *cluster.Node) history.Op { return p.get(ctx, n, f, i%2 == 0) })
	}
	for i, f := range p.allFeeds() {
		p.readBack(await, i+1, func(ctx context.Context, n *cluster.Node) history.Op { return p.read(ctx, n, f) })
	}
	deadline = time.Now().Add(max(time.Until(deadline), lastLook))
	_ = await(func(ctx context.Context) (err error) { end.Ledgers, err = p.compareLedgers(ctx); return err })
	burned, err := inLatest(ctx, p, p.burned)
	if err != nil {
		p.failed(err)
	}
	p.locked(func() {
		end.At, end.Burned, end.Granted, end.Failed = p.now(), burned, p.granted, p.history.End.Failed
		p.history.End = end
	})
}

// verdicts succeeds once the liars are dealt with, and the providers that were away are back.
func (p *play) verdicts(ctx context.Context) error {
	burned, err := inLatest(ctx, p, p.burned)
	if err != nil {
		return err
	}
	for _, l := range p.liars {
		if l.must && !slices.Contains(burned, l.node.Name) {
			p.tempt(ctx, l)
			return fmt.Errorf("%s was not convicted in %s", l.node.Name, p.Patience)
		}
	}
	waiting, err := inLatest(ctx, p, bond.View.Candidates)
	for _, n := range p.present() {
		i := slices.IndexFunc(waiting, func(m bond.Member) bool { return m.Node == n.ID })
		if i >= 0 && !p.roleOf(n).retired {
			return fmt.Errorf("%s is still %s %s after the last fault", n.Name, waiting[i].State, p.Patience)
		}
	}
	return err
}

func (p *play) burned(view bond.View) (names []string, _ error) {
	for s, err := range view.Sanctions() {
		if err != nil {
			return nil, err
		} else if s.Measure != bond.BondBurned {
			continue
		}
		m, err := view.Member(s.Account)
		if err != nil {
			return nil, err
		}
		names = append(names, p.cluster.NameOf(m.Node))
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

var errShort = errors.New("a file is short of copies")

// countCopies trusts no node: it reads the disks.
func (p *play) countCopies(ctx context.Context) (all []history.Copies, short error) {
	active, err := p.active(ctx)
	if err != nil {
		return nil, err
	}
	channel, err := inLatest(ctx, p, bond.View.Channel)
	if err != nil {
		return nil, err
	}
	for _, f := range p.kept() {
		c := history.Copies{File: f.name, Wanted: min(channel.Settings.Replicas, len(active))}
		for _, n := range active {
			if p.whole(ctx, n, f) {
				c.Whole++
			}
		}
		if all = append(all, c); c.Whole < c.Wanted {
			short = errShort
		}
	}
	return all, short
}

// readBack has members, which hold no copies, try in turn. A try that delivered wrong bytes stays on record.
func (p *play) readBack(await func(func(context.Context) error) error, turn int, read func(context.Context, *cluster.Node) history.Op) {
	readers := p.present()
	if members := slices.DeleteFunc(slices.Clone(readers), func(n *cluster.Node) bool { return !slices.Contains(p.MemberNames(), n.Name) }); len(members) > 0 {
		readers = members
	}
	_ = await(func(ctx context.Context) error {
		if turn++; len(readers) == 0 {
			return nil
		}
		op := read(ctx, readers[turn%len(readers)])
		op.Final = true
		if p.record(op); op.Stale || !op.OK() && !op.Forked {
			return errors.New(op.Err)
		}
		return nil
	})
}

// compareLedgers succeeds if it finds every node at one block.
func (p *play) compareLedgers(ctx context.Context) (all []history.Ledger, apart error) {
	for _, n := range p.present() {
		l, err := p.audit(ctx, n)
		if l.Node = n.Name; err != nil || len(all) > 0 && l.Height != all[0].Height {
			apart = errors.New("the ledgers differ")
		}
		all = append(all, l)
	}
	return all, apart
}
