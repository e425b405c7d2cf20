package cas

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/internal/fault"
)

// ErrMisdescribed matches the error of a graph's fetch if the blocks themselves
// contradict the options. That error keeps its own kind and words.
var ErrMisdescribed = errors.New("the graph is not as it was said to be")

type misdescribed struct{ error }

func (e misdescribed) Unwrap() error        { return e.error }
func (e misdescribed) Is(target error) bool { return target == ErrMisdescribed }

// graphFetch fetches each distinct block of a graph once, breadth first. A
// block that has links waits for its turn in the pack, not in memory.
type graphFetch struct {
	*fetch
	root    cid.Cid
	group   *errgroup.Group
	get     asker
	stop    context.CancelFunc // ends the waits of get
	parents backlog
	seen    map[shortID]bool

	stopping sync.Once
	flaw     error // why stop was called

	storing     sync.Mutex
	isGraph     bool
	largestFile int64
}

func (f *fetch) fetchGraph(ctx context.Context, root cid.Cid) (Object, error) {
	g := &graphFetch{fetch: f, root: root, seen: map[shortID]bool{}}
	waiting, stop := context.WithCancel(ctx)
	defer stop()
	g.get, g.stop, g.meter.total = f.asker(waiting), stop, f.opts.MaxDAGSize
	g.group, ctx = errgroup.WithContext(ctx)
	g.parents.init()
	g.start(func() error {
		if err := g.request(ctx, firstWant(root)); err != nil {
			return err
		}
		return g.parents.serve(ctx, func(id cid.Cid) error { return g.expand(ctx, id) })
	})
	if err := g.group.Wait(); err != nil {
		return Object{}, cmp.Or(g.flaw, err)
	}
	// The source rule goes by Size, which must therefore cover any file that is read.
	size := f.dagSize.Load()
	object := Object{CID: root, Dir: true, Graph: true, Size: max(size, g.largestFile), DAGSize: size}
	if err := g.asDescribed(object); err != nil {
		return Object{}, misdescribed{err}
	}
	return object, nil
}

// start runs work in the group. Any failure ends the asking. After one of the
// source, the blocks that are on their way are still kept, for the next attempt.
func (g *graphFetch) start(work func() error) {
	g.group.Go(func() error {
		err := work()
		if _, ofSource := errors.AsType[sourceError](err); err != nil && !ofSource && !errors.Is(err, context.Canceled) {
			g.stopping.Do(func() {
				g.flaw = err
				g.stop()
			})
		}
		return err
	})
}

func (g *graphFetch) asDescribed(o Object) error {
	switch part := g.opts.Part; {
	case !g.isGraph:
		return fault.Invalid.Errorf("%s was said to be a graph, and has only blocks of files and folders", o.CID)
	case part.Defined() && !g.seen[shorten(part)]:
		return fault.Invalid.Errorf("%s was said to contain %s, and does not", o.CID, part)
	}
	return g.opts.within(o.Size, o.DAGSize)
}

func (g *graphFetch) expand(ctx context.Context, id cid.Cid) error {
	b, err := g.ownBlock(id)
	if err != nil {
		return err
	}
	links, err := b.Links()
	b.Release()
	for i := 0; err == nil && i < len(links); i++ {
		err = g.request(ctx, links[i])
	}
	return err
}

// request asks for a block at its first sight, and has it stored when it arrives.
func (g *graphFetch) request(ctx context.Context, w Want) error {
	key := shorten(w.CID)
	if g.seen[key] {
		return nil
	}
	if g.seen[key] = true; len(g.seen) > maxBlocks {
		return fault.Invalid.Errorf("the DAG is over the limit of %d blocks", maxBlocks)
	}
	cost := int64(max(w.Size, minPartCost))
	if err := g.window.Acquire(ctx, cost); err != nil {
		return err
	}
	wait := g.get(w)
	g.parents.expect()
	g.start(func() error {
		defer g.parents.done()
		defer g.window.Release(cost)
		b, err := wait()
		if err != nil {
			return err
		}
		defer b.Release()
		return g.store(b)
	})
	return nil
}

func (g *graphFetch) store(b Block) error {
	g.storing.Lock()
	defer g.storing.Unlock()
	s, err := b.shape()
	if err != nil {
		return misdescribed{err}
	}
	if g.isGraph = g.isGraph || s.makesGraph(b.id == g.root); s.node != nil {
		g.largestFile = max(g.largestFile, s.node.Size)
	}
	if err := g.count(int64(len(b.data)), int64(len(b.data))); err != nil {
		return misdescribed{err}
	}
	if err := g.keep(b); err != nil {
		return err
	}
	if g.meter.add(len(b.data)); len(s.links) > 0 {
		g.parents.add(b.id)
	}
	return nil
}
