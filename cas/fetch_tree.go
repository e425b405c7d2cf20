package cas

import (
	"context"
	"sync"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/cas/internal/unixfs"
)

const (
	// minEntryCost is the least that an entry takes of the window, which
	// therefore holds up to 4,096 of them.
	minEntryCost = 8 << 10
	// filesAtOnce is how many files of several blocks share the window.
	filesAtOnce = 32
	// maxPaths bounds the waiting entries that an export gets early. The rest it gets at the end.
	maxPaths = 1 << 13
)

// treeFetch fetches each distinct entry of a tree once, folders breadth first.
// A block that has children waits for its turn in the index, not in memory.
type treeFetch struct {
	*fetch
	group   *errgroup.Group
	get     asker
	storing chan struct{} // a place for each entry that is being stored

	folders, files backlog

	seenMu sync.Mutex
	seen   map[shortID]tally  // the totals of finished files and links
	paths  map[cid.Cid]string // in the export, of what waits in a backlog
	links  int
}

func (f *fetch) fetchTree(ctx context.Context, top loaded) (Object, error) {
	declared := int64(len(top.data))
	for _, l := range top.Node.Links {
		declared = min(declared+l.DAGSize, unixfs.MaxSize)
	}
	f.meter.total = declared // only a hint: nothing holds a folder's author to it
	t := &treeFetch{fetch: f, storing: make(chan struct{}, workers()), seen: map[shortID]tally{}, paths: map[cid.Cid]string{}}
	var path string
	f.head, path = f.opts.Export.ahead(top.id, declared)
	if err := t.gather(ctx, top, path); err != nil {
		return Object{}, err
	}
	m := measurer{
		ask: lazily(ctx, f.ownBlock), known: map[cid.Cid]extent{},
		leaf: func(id cid.Cid) (tally, error) { return t.seen[shorten(id)], nil },
		done: func(id cid.Cid) { t.addItem(id, item{Dir: true}) },
	}
	total, err := m.measure(top.id, 1)
	return Object{CID: top.id, Dir: true, Size: total.size, DAGSize: total.dagSize}, err
}

// gather brings in every block of the tree.
func (t *treeFetch) gather(ctx context.Context, top loaded, path string) error {
	t.group, ctx = errgroup.WithContext(ctx)
	t.get = t.asker(ctx)
	t.folders.init()
	t.files.init()
	t.folders.expect()
	t.files.expect()
	if err := t.store(ctx, top, path); err != nil {
		return err
	}
	t.folders.done()
	t.group.Go(func() error {
		defer t.files.done()
		return t.folders.serve(ctx, func(id cid.Cid) error { return t.expand(ctx, id) })
	})
	for range filesAtOnce {
		t.group.Go(func() error {
			return t.files.serve(ctx, func(id cid.Cid) error {
				first, err := lazily(ctx, t.ownBlock).first(id)
				if err != nil {
					return err
				}
				return t.file(ctx, first, t.takePath(id))
			})
		})
	}
	return t.group.Wait()
}

// expand asks for the children of a folder's block. Each is taken as it
// arrives, so that none piles up behind one that is late.
func (t *treeFetch) expand(ctx context.Context, id cid.Cid) error {
	dir, err := lazily(ctx, t.ownBlock).first(id)
	if err != nil {
		return err
	}
	dir.Release()
	path := t.takePath(id)
	if t.links += len(dir.Node.Links); t.links > 2*maxTreeEntries { // shards link to shards too
		return tooLarge()
	}
	for _, l := range dir.Node.Links {
		if !t.firstSight(l.CID) {
			continue
		}
		want := childWant(id, dir.Node, l)
		cost := int64(max(want.Size, minEntryCost))
		if err := t.window.Acquire(ctx, cost); err != nil {
			return err
		}
		wait := t.get(want)
		t.folders.expect()
		t.group.Go(func() error {
			defer t.folders.done()
			defer t.window.Release(cost)
			b, err := wait()
			if err != nil {
				return err
			}
			t.storing <- struct{}{}
			defer func() { <-t.storing }()
			entry, err := kept(b).load()
			if err != nil {
				return err
			}
			return t.store(ctx, entry, pathIn(path, l.Name))
		})
	}
	return nil
}

func (t *treeFetch) firstSight(id cid.Cid) bool {
	key := shorten(id)
	t.seenMu.Lock()
	defer t.seenMu.Unlock()
	_, seen := t.seen[key]
	if !seen {
		t.seen[key] = tally{size: -1}
	}
	return !seen
}

func (t *treeFetch) finished(id cid.Cid, total tally) {
	key := shorten(id)
	t.seenMu.Lock()
	defer t.seenMu.Unlock()
	t.seen[key] = total
}

func (t *treeFetch) keepPath(id cid.Cid, path string) {
	t.seenMu.Lock()
	defer t.seenMu.Unlock()
	if path != "" && len(t.paths) < maxPaths {
		t.paths[id] = path
	}
}

func (t *treeFetch) takePath(id cid.Cid) string {
	t.seenMu.Lock()
	defer t.seenMu.Unlock()
	defer delete(t.paths, id)
	return t.paths[id]
}

// store takes over the first block of an entry. It never waits for the window.
func (t *treeFetch) store(ctx context.Context, b loaded, path string) error {
	size := int64(len(b.data))
	if err := t.count(b.Size, size); err != nil {
		return err
	}
	if b.Kind == unixfs.File && len(b.Node.Links) == 0 {
		return t.file(ctx, b, path)
	}
	defer b.Release()
	if err := t.addInline(b.id, b.data); err != nil {
		return err
	}
	switch b.Kind {
	case unixfs.File:
		t.keepPath(b.id, path)
		t.files.add(b.id)
	case unixfs.Symlink:
		t.addItem(b.id, item{Symlink: true})
		t.finished(b.id, tally{dagSize: size})
	case unixfs.Folder, unixfs.Shard:
		if t.head.folder(path) {
			t.keepPath(b.id, path)
		}
		t.folders.add(b.id)
	}
	return nil
}

func (t *treeFetch) file(ctx context.Context, first loaded, path string) error {
	t.dagSize.Add(-int64(len(first.data))) // counted again with the rest of the file
	o, err := t.fetchFile(ctx, first, false, path)
	if err == nil {
		t.finished(o.CID, tally{o.Size, o.DAGSize})
	}
	return err
}
