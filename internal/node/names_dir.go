package node

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"sync/atomic"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/kachery/uri"
)

// transfersAtOnce is how many separate files one command moves together.
const transfersAtOnce = 8

// getIndexed brings each file of a sha1dir:// directory into the store, and
// writes the directory to o.Output.
func (n *Node) getIndexed(ctx context.Context, on string, t target, o client.GetOptions, observe Observer) error {
	if o.Output == "" {
		return fault.Invalid.Errorf("%s is a directory whose files are stored one by one, so it has no path in the store\nsay where to write it with -o PATH", t.uri)
	}
	entries, err := t.dir.Walk()
	if err != nil {
		return err
	}
	parts, names := make([]cas.Part, len(entries)), make([]cas.Name, len(entries))
	for i, e := range entries {
		if parts[i].Path = e.Path; e.Dir == nil {
			if names[i], err = e.Name(); err != nil {
				return err
			}
		}
	}
	var done atomic.Int64
	total, progress := totalSize(entries), observe.phase("fetching")
	g, fetching := errgroup.WithContext(ctx)
	g.SetLimit(transfersAtOnce)
	for i, e := range entries {
		if e.Dir != nil || fetching.Err() != nil {
			continue
		}
		g.Go(func() error {
			var counted atomic.Int64
			count := func(now, _ int64) { progress(done.Add(now-counted.Swap(now)), total) }
			err := n.obtain(fetching, on, names[i], nil, count, func(place cas.Place) (err error) {
				if parts[i].Place = place; isWhole(place) {
					_, err = n.store.Path(fetching, place) // finds damage while it can still be mended
				}
				return err
			})
			if err != nil {
				return fmt.Errorf("%q: %w", e.Path, err)
			}
			count(e.Size, 0)
			return nil
		})
	}
	if err := g.Wait(); err != nil || ctx.Err() != nil {
		return errors.Join(err, ctx.Err())
	}
	return n.store.ExportParts(ctx, parts, o.Output, cas.ExportOptions{Overwrite: o.Overwrite, Progress: observe.phase("writing")})
}

func totalSize(entries []uri.Entry) (total int64) {
	for _, e := range entries {
		total += max(e.Size, 0)
	}
	return total
}

func (n *Node) statIndexed(t target) (client.File, error) {
	entries, err := t.dir.Walk()
	file := client.File{URI: t.uri.String(), Dir: true, Size: totalSize(entries), Holders: []string{}}
	file.Local = !slices.ContainsFunc(entries, func(e uri.Entry) bool { return e.Dir == nil && !n.has(e.SHA1) })
	if len(t.uri.Path) > 0 {
		file.Name = path.Base(file.URI)
	}
	return file, err
}

func (n *Node) listIndexed(t target) []client.File {
	files := []client.File{}
	for _, e := range t.dir.Entries() {
		file := describeObject(cas.Object{Dir: e.Dir != nil, SHA1: e.SHA1, Size: max(e.Size, 0)}, e.Path, nil)
		if e.SHA1.IsZero() {
			file.URI = t.uri.String() + "/" + e.Path
		} else {
			file.Local = n.has(e.SHA1)
		}
		files = append(files, file)
	}
	return files
}

func (n *Node) has(h cas.SHA1) bool {
	_, err := n.store.Locate(cas.Name{SHA1: h}, cas.AnyChannel)
	return err == nil
}

// storedOf returns the objects that hold a directory's index and those of its
// files that are here.
func (n *Node) storedOf(t target) (objects []cas.Held, _ error) {
	entries, err := t.dir.Walk()
	if err != nil {
		return nil, err
	}
	seen := map[cid.Cid]bool{}
	for _, e := range append(entries, uri.Entry{File: uri.File{SHA1: t.uri.Name.SHA1}}) {
		place, err := n.locateEvenChanged(cas.Name{SHA1: e.SHA1})
		if errors.Is(err, fault.NotFound) || seen[place.Root.CID] {
			continue
		} else if err != nil {
			return nil, err
		}
		held, err := n.store.Stat(place.Root.CID)
		if err != nil {
			return nil, err
		}
		seen[held.CID], objects = true, append(objects, held)
	}
	return objects, nil
}
