package cas

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/fault"
)

// workers is how many files are read or written at once: enough to keep a disk
// and the processors busy, and few enough to bound their buffers.
func workers() int { return min(max(runtime.GOMAXPROCS(0), 4), 8) }

// crew runs jobs on a few long-lived goroutines, and stops at the first error.
// The function lead hands out the jobs; assign fails once the crew has stopped.
func crew(ctx context.Context, lead func(ctx context.Context, assign func(job func() error) error) error) error {
	g, ctx := errgroup.WithContext(ctx)
	jobs := make(chan func() error, 256)
	for range workers() {
		g.Go(func() error {
			for job := range jobs {
				if err := ctx.Err(); err != nil {
					return err
				}
				if err := job(); err != nil {
					return err
				}
			}
			return nil
		})
	}
	g.Go(func() error {
		defer close(jobs)
		return lead(ctx, func(job func() error) error {
			select {
			case jobs <- job:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		})
	})
	return g.Wait()
}

// treeWalk lists folders on one goroutine and hands their files to a crew.
type treeWalk struct {
	*putter
	skipped func(path, kind string)
	assign  func(func() error) error
	own     []fs.FileInfo // the folders that a put itself writes to
	entries int
}

// openFolder is a folder whose entries are being added. Whoever adds the last
// builds the folder, so only the folders with work in progress take memory.
type openFolder struct {
	links   []unixfs.Link
	waiting atomic.Int64
	done    func(unixfs.Link) error
}

func (p *putter) putTree(ctx context.Context, path string, skipped func(path, kind string)) (Object, error) {
	w := treeWalk{putter: p, skipped: skipped}
	for _, dir := range []string{"", tmpDir, indexDir} {
		info, err := os.Stat(p.s.path(dir))
		if err != nil {
			return Object{}, err
		}
		w.own = append(w.own, info)
	}
	if w.isOwn(path) {
		return Object{}, fault.Invalid.Errorf("%q is the store itself, which cannot contain itself", path)
	}
	var root unixfs.Link
	err := crew(ctx, func(ctx context.Context, assign func(func() error) error) error {
		w.assign = assign
		return w.folder(ctx, path, 1, func(l unixfs.Link) error {
			root = l
			return nil
		})
	})
	return Object{CID: root.CID, Dir: true, Size: root.Size, DAGSize: root.DAGSize}, err
}

func (w *treeWalk) isOwn(dir string) bool {
	info, err := os.Lstat(dir)
	return err == nil && slices.ContainsFunc(w.own, func(own fs.FileInfo) bool { return os.SameFile(own, info) })
}

// storable reports whether a tree can hold the entry, and names it if not.
func (w *treeWalk) storable(dir string, e fs.DirEntry) bool {
	var kind string
	switch mode := e.Type(); {
	case mode.IsDir() && w.isOwn(filepath.Join(dir, e.Name())):
		kind = "store's home"
	case mode.IsDir(), mode.IsRegular(), mode&fs.ModeSymlink != 0:
		return true
	default:
		kind = kindOf(mode)
	}
	if w.skipped != nil {
		w.skipped(filepath.Join(dir, e.Name()), kind)
	}
	return false
}

// folder starts on a folder. Some goroutine later calls done with its link.
func (w *treeWalk) folder(ctx context.Context, path string, depth int, done func(unixfs.Link) error) error {
	all, err := os.ReadDir(path)
	if err != nil {
		return cannotRead(path, err)
	}
	entries := all[:0]
	for _, e := range all {
		if w.storable(path, e) {
			entries = append(entries, e)
		}
	}
	if w.entries += len(entries); depth > maxTreeDepth || len(entries) > maxFolderEntries || w.entries > maxTreeEntries {
		return fault.Invalid.Errorf("at %q the tree passes a limit (%d levels, %d entries in a folder, %d in all): put it in parts",
			path, maxTreeDepth, maxFolderEntries, maxTreeEntries)
	}
	dir := &openFolder{links: make([]unixfs.Link, len(entries)), done: done}
	dir.waiting.Store(int64(len(entries)) + 1)
	for i, e := range entries {
		child := filepath.Join(path, e.Name())
		add := func(l unixfs.Link) error {
			l.Name = e.Name()
			dir.links[i] = l
			return w.countDown(ctx, dir)
		}
		if e.IsDir() {
			err = w.folder(ctx, child, depth+1, add)
		} else {
			err = w.assign(func() error {
				l, err := w.leaf(ctx, child, e.Type())
				if err != nil {
					return err
				}
				return add(l)
			})
		}
		if err != nil {
			return err
		}
	}
	return w.countDown(ctx, dir)
}

// leaf adds a file or symbolic link.
func (w *treeWalk) leaf(ctx context.Context, path string, mode fs.FileMode) (unixfs.Link, error) {
	if mode.IsRegular() {
		o, err := w.putFile(ctx, path, false)
		return unixfs.Link{CID: o.CID, Size: o.Size, DAGSize: o.DAGSize}, err
	}
	target, err := os.Readlink(path)
	if err != nil {
		return unixfs.Link{}, cannotRead(path, err)
	}
	l, err := unixfs.BuildSymlink(target, w.addInline)
	if err == nil {
		w.addItem(l.CID, item{Symlink: true})
	}
	return l, err
}

func (w *treeWalk) countDown(ctx context.Context, dir *openFolder) error {
	if dir.waiting.Add(-1) > 0 {
		return ctx.Err()
	}
	l, err := unixfs.BuildFolder(ctx, dir.links, w.addInline)
	if err != nil {
		return err
	}
	w.addItem(l.CID, item{Dir: true})
	return dir.done(l)
}
