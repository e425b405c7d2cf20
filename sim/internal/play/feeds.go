package play

import (
	"context"
	"encoding/json"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/cluster"
	"github.com/surety-store/surety/sim/internal/history"
)

// doubt matches the warnings with which a read gives up its claim to be current.
var doubt = regexp.MustCompile("there may be newer entries|another reader may not see them")

// feed is a member's log. Each entry in a run is another number.
type feed struct {
	name, uri string
	writer    *cluster.Node
	mayFork   atomic.Bool // a fault gave its writer cause; any other fork is a loss
}

func (f *feed) create(ctx context.Context, n *cluster.Node) error {
	return n.Do(ctx, func(ctx context.Context, l *cluster.Life) error {
		made, err := l.CreateFeed(ctx, "sim", client.FeedWriteOptions{})
		f.uri = made.URI
		return err
	})
}

func (p *play) allFeeds() (feeds []*feed) {
	p.locked(func() { feeds = slices.Clone(p.feeds) })
	return feeds
}

// feedOf returns nil for a node that writes none.
func (p *play) feedOf(n *cluster.Node) *feed {
	for _, f := range p.allFeeds() {
		if f.writer == n {
			return f
		}
	}
	return nil
}

func (p *play) append(ctx context.Context, n *cluster.Node, f *feed) (history.Op, error) {
	op := history.Op{Verb: history.Append, Subject: f.name}
	p.locked(func() { p.entries++; op.Value = strconv.Itoa(p.entries) })
	err := p.attempt(ctx, &op, n, func(ctx context.Context, l *cluster.Life) error {
		done, err := l.AppendFeed(ctx, f.uri, []json.RawMessage{[]byte(op.Value)}, client.FeedWriteOptions{})
		op.Next = int(done.Next)
		return err
	})
	p.record(op)
	return op, err
}

func (p *play) read(ctx context.Context, n *cluster.Node, f *feed) history.Op {
	op := history.Op{Verb: history.Read, Subject: f.name}
	err := p.attempt(ctx, &op, n, func(ctx context.Context, l *cluster.Life) error {
		warned := l.Observed(func(e client.Event) { op.Stale = op.Stale || doubt.MatchString(e.Notice) })
		return warned.ReadFeed(ctx, f.uri, client.FeedOptions{}, func(entries []client.FeedEntry) error {
			for _, e := range entries {
				op.Entries = append(op.Entries, string(e.Message))
			}
			return nil
		})
	})
	op.Forked = f.mayFork.Load() && errors.Is(err, client.ErrCorrupt)
	return op
}
