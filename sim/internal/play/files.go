package play

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/dustin/go-humanize"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/text"
	"github.com/surety-store/surety/sim/internal/cluster"
	"github.com/surety-store/surety/sim/internal/data"
	"github.com/surety-store/surety/sim/internal/history"
)

// file is one that a member puts. Its bytes follow from its name and the seed,
// unless it is the exhibit.
type file struct {
	name    string
	size    int64
	path    string // of the exhibit
	owner   *cluster.Node
	stored  client.File
	probe   bool // a fault's own
	removed bool // or someone tried
}

func (p *play) content(f *file) io.Reader { return data.Reader(p.Seed, f.name, f.size) }

// pathOn returns where a file lies in a node's store.
func (f *file) pathOn(n *cluster.Node) string {
	h := f.stored.SHA1
	return n.Home.Path("sha1", h[:2], h[2:4], h[4:6], h)
}

// kept returns the files that the channel must have.
func (p *play) kept() (files []*file) {
	p.locked(func() { files = slices.DeleteFunc(slices.Clone(p.files), func(f *file) bool { return f.removed }) })
	return files
}

// put then drops the member's own copy, so that the channel's are the only ones.
func (p *play) put(ctx context.Context, f *file) history.Op {
	op := history.Op{Verb: history.Put, Subject: f.name, Probe: f.probe}
	err := p.attempt(ctx, &op, f.owner, func(ctx context.Context, l *cluster.Life) (err error) {
		if f.path != "" {
			f.stored, err = l.Put(ctx, f.path, client.PutOptions{})
		} else {
			f.stored, err = l.PutStream(ctx, p.content(f), client.PutOptions{Name: f.name})
		}
		return err
	})
	if p.record(op); err == nil {
		forget(ctx, f.owner, f)
		p.locked(func() { p.files = append(p.files, f) })
	}
	return op
}

// forget drops a node's own copy, if it has one and allows that.
func forget(ctx context.Context, n *cluster.Node, f *file) {
	_ = n.Do(ctx, func(ctx context.Context, l *cluster.Life) error {
		_, err := l.Remove(ctx, f.stored.CID, client.RemoveOptions{Local: true})
		return err
	})
}

func (p *play) get(ctx context.Context, n *cluster.Node, f *file, byCID bool) history.Op {
	op, name := history.Op{Verb: history.Get, Subject: f.name}, f.stored.URI
	if byCID {
		name = f.stored.CID
	}
	_ = p.attempt(ctx, &op, n, func(ctx context.Context, l *cluster.Life) error {
		if f.path == "" {
			got := &data.Comparer{Want: p.content(f)}
			err := l.Cat(ctx, name, 0, -1, got)
			op.Wrong = got.Differs || err == nil && !got.Whole()
			return err
		}
		out := filepath.Join(p.Dir, "read-back")
		defer os.RemoveAll(out)
		_, err := l.Get(ctx, name, client.GetOptions{Output: out})
		op.Wrong = err == nil && data.Same(f.path, out) != nil
		forget(ctx, n, f)
		return err
	})
	return op
}

func (p *play) remove(ctx context.Context, f *file) {
	p.locked(func() { f.removed = true })
	op := history.Op{Verb: history.Remove, Subject: f.name}
	_ = p.attempt(ctx, &op, f.owner, func(ctx context.Context, l *cluster.Life) error {
		_, err := l.Remove(ctx, f.stored.CID, client.RemoveOptions{})
		return err
	})
	p.record(op)
}

// whole reads a file from a node's disk. A tree lies in no one file, so the node rehashes it.
func (p *play) whole(ctx context.Context, n *cluster.Node, f *file) bool {
	switch {
	case f.stored.Dir:
		return n.Do(ctx, func(ctx context.Context, l *cluster.Life) error {
			v, err := l.Verify(ctx, f.stored.CID)
			if v.Checked == 0 || len(v.Damaged) > 0 {
				return errors.Join(err, client.ErrCorrupt)
			}
			return err
		}) == nil
	case f.path != "":
		return data.Same(f.path, f.pathOn(n)) == nil
	}
	stored, err := os.Open(f.pathOn(n))
	if err != nil {
		return false
	}
	defer stored.Close()
	got := &data.Comparer{Want: p.content(f)}
	_, err = io.Copy(got, stored)
	return err == nil && got.Whole()
}

// exhibit has a member put the user's file, and a node that is no holder get it by each name.
func (p *play) exhibit(ctx context.Context) {
	f := &file{name: text.Safe(filepath.Base(p.Exhibit)), path: p.Exhibit, owner: p.cluster.Named(p.MemberNames()[0])[0]}
	if !p.put(ctx, f).OK() {
		return
	}
	var holders []string
	for _, node := range f.stored.Holders {
		id, _ := peer.Decode(node) // the node wrote it
		holders = append(holders, p.cluster.NameOf(id))
	}
	slices.Sort(holders)
	p.note("%s put %s: %s is on the disks of %s", f.owner.Name, f.name, humanize.IBytes(uint64(f.stored.Size)), p.series(holders))
	p.note("its URI is %s", text.Safe(f.stored.URI))
	p.note("its CID is %s", f.stored.CID)
	reader := p.cluster.Nodes()[len(p.Names())-1]
	for i, how := range []string{"URI", "CID"} {
		op := p.get(ctx, reader, f, i == 1)
		if p.record(op); !op.OK() {
			p.failed(errors.New(op.Err))
		} else if !op.Wrong {
			p.note("%s got the file by its %s: identical", p.the(reader.Name), how)
		}
	}
}
