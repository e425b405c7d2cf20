package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/peering"
)

// lookUp calls local with name's place in the store. If it is not there, or
// local finds it damaged, it calls remote for each channel until one has it.
func (n *Node) lookUp(on string, name cas.Name, local func(cas.Place) error, remote func(*channel) error) error {
	channels, err := n.matching(on)
	if err != nil {
		return err
	}
	place, err := n.store.Locate(name, cas.AnyChannel)
	if err == nil {
		err = local(place)
	} else if errors.Is(err, fault.NotFound) && len(name.Path) > 0 {
		if _, noRoot := n.store.Locate(cas.Name{CID: name.CID}, cas.AnyChannel); noRoot == nil {
			return err // the tree is here, and has no such path
		}
	}
	damaged := fault.Of(err) == fault.Corrupt
	switch {
	case !damaged && fault.Of(err) != fault.NotFound, damaged && (len(channels) == 0 || n.host == nil):
		return err
	case len(channels) == 0:
		return fault.NotFound.Errorf("%s is not in the store, and this node is in no channel that could have it\ncheck the name, or join a channel with `surety join TOKEN`", name)
	case n.host == nil:
		return fmt.Errorf("%s is not in the store, and %w", name, n.online())
	}

	var failure error
	for _, c := range channels {
		attempt := n.belongs(c)
		if attempt == nil {
			attempt = remote(c)
		}
		if attempt == nil {
			return nil
		}
		if failure == nil || fault.Of(failure) == fault.NotFound {
			failure = attempt
		}
	}
	if damaged && fault.Of(failure) != fault.Other {
		return fault.Corrupt.Errorf("%w\nand no good copy could be fetched: %w", err, failure)
	}
	return failure
}

// Get brings a file or tree into the store, and copies it to o.Output if set.
func (n *Node) Get(ctx context.Context, on, uri string, o client.GetOptions, observe Observer) (client.Location, error) {
	if err := n.checkOutput(o); err != nil {
		return client.Location{}, err
	}
	location := client.Location{Path: o.Output}
	if o.CAR != 0 {
		return location, peering.WithCost(n.getCAR(ctx, on, uri, o, observe), 0, -1)
	}
	t, err := n.resolve(ctx, on, uri, keeping)
	if err != nil {
		return client.Location{}, err
	}
	if t.dir != nil {
		return location, n.getIndexed(ctx, on, t, o, observe)
	}
	var export *cas.Export
	if o.Output != "" {
		if export, err = n.store.BeginExport(o.Output, cas.ExportOptions{Overwrite: o.Overwrite, Progress: observe.phase("writing")}); err != nil {
			return client.Location{}, err
		}
		defer export.Close()
	}
	err = n.obtain(ctx, on, t.name, export, observe.phase("fetching"), func(place cas.Place) (err error) {
		if export != nil {
			return export.Finish(ctx, place)
		}
		location.Path, err = n.store.Path(ctx, place)
		return err
	})
	return location, peering.WithCost(err, 0, -1)
}

// obtain calls deliver with name's place in the store, after fetching it if it
// is missing or deliver finds it damaged.
func (n *Node) obtain(ctx context.Context, on string, name cas.Name, export *cas.Export, progress cas.Progress, deliver func(cas.Place) error) error {
	wanted := name
	return n.lookUp(on, name, func(place cas.Place) error {
		place, err := n.unlisted(ctx, on, name, place, true)
		if err != nil {
			return err
		}
		wanted, export = cas.Name{CID: place.Root.CID}, nil // should it be damaged, the whole is mended
		if err := n.keepFromEviction(place.Root.CID, name.Label); err != nil {
			return err
		}
		return deliver(place)
	}, func(c *channel) error {
		place, err := c.peering.Get(ctx, wanted, export, progress)
		if mended, missing := n.store.Locate(name, cas.AnyChannel); err == nil && missing == nil {
			place = mended
		}
		if err != nil {
			return err
		}
		return deliver(place)
	})
}

// keepFromEviction makes the user's own an object that only a cache holds.
func (n *Node) keepFromEviction(id cid.Cid, label string) error {
	held, err := n.store.Stat(id)
	if err != nil || slices.ContainsFunc(held.Holds, func(h cas.Hold) bool { return h.Reason != cas.Cached }) {
		return err
	}
	return n.store.AddHold(id, cas.Hold{Channel: held.Holds[0].Channel, Reason: cas.Own, Label: label})
}

// checkOutput refuses, before a long download, what Export would refuse after it.
func (n *Node) checkOutput(o client.GetOptions) error {
	if o.Output == "" {
		return nil
	}
	if !filepath.IsAbs(o.Output) {
		return fault.Invalid.Errorf("the path %q is not absolute", o.Output)
	}
	if _, err := os.Lstat(o.Output); err == nil && !o.Overwrite {
		return fault.Invalid.Errorf("%q exists, and is left as it is\ngive a path that does not exist yet, or --force to replace it", o.Output)
	}
	folder, err := filepath.EvalSymlinks(filepath.Dir(o.Output))
	if err != nil {
		return fault.Invalid.Errorf("the folder %q cannot be used: %w\nmake it first", filepath.Dir(o.Output), err)
	}
	output := filepath.Join(folder, filepath.Base(o.Output))
	if _, absent := os.Lstat(output); absent != nil {
		return nil
	}
	home, err := filepath.EvalSymlinks(n.home.Path())
	if err == nil && (inside(home, output) || inside(output, home)) {
		err = fault.Invalid.Errorf("replacing %q would damage the node's home\ngive another path", o.Output)
	}
	return err
}

func inside(dir, path string) bool {
	relative, err := filepath.Rel(dir, path)
	return err == nil && filepath.IsLocal(relative)
}

// read calls use with name's place and a source of its blocks: the store or,
// failing that, the channel.
func (n *Node) read(ctx context.Context, on string, name cas.Name, use func(cas.Place, cas.Source) error) error {
	return n.lookUp(on, name,
		func(place cas.Place) error {
			place, err := n.unlisted(ctx, on, name, place, false)
			if err != nil {
				return err
			}
			return n.readStored(place, use)
		},
		func(c *channel) error { return c.peering.Open(ctx, name, use) })
}

func (n *Node) readStored(place cas.Place, use func(cas.Place, cas.Source) error) error {
	reader, err := n.store.Reader(place.Root.CID, cas.AnyChannel)
	if err != nil {
		return err
	}
	defer reader.Close()
	return use(place, reader)
}

// Cat writes a range of a file, or of a block that is not UnixFS, to the writer
// that begin returns. It calls begin once, with the length of the range. A
// negative end is the file's.
func (n *Node) Cat(ctx context.Context, on, uri string, start, end int64, begin func(length int64) io.Writer) error {
	name, err := n.parseName(ctx, on, uri)
	if err != nil {
		return err
	}
	if start < 0 || end >= 0 && end < start {
		return fault.Invalid.Errorf("the range from %d to %d runs backwards", start, end)
	}
	var out countingWriter
	err = n.read(ctx, on, name, func(place cas.Place, src cas.Source) error {
		var block []byte
		if place.Dir {
			var err error
			if block, err = foreignBlock(ctx, src, place.CID, name); err != nil {
				return err
			}
			place.Length = int64(len(block))
		}
		if start > place.Length {
			return fault.Invalid.Errorf("the range starts at %d, past the file's %d bytes", start, place.Length)
		}
		if end < 0 || end > place.Length {
			end = place.Length
		}
		if out.Writer == nil {
			out.Writer = begin(end - start)
		}
		if place.Dir {
			_, err := out.Write(block[start:end])
			return err
		}
		// After a damaged block here, the channel goes on from where the store stopped.
		return cas.Read(ctx, src, place.CID, place.Offset+start+out.written, place.Offset+end, &out)
	})
	return peering.WithCost(err, start, end)
}

// foreignBlock returns the bytes of a block that is not UnixFS, and refuses any other.
func foreignBlock(ctx context.Context, src cas.Source, id cid.Cid, name cas.Name) ([]byte, error) {
	b, err := cas.Load(ctx, src, id)
	if err != nil {
		return nil, err
	}
	switch info, err := b.Info(); {
	case err != nil || info.Foreign:
		return b.Bytes(), err
	case info.Dir:
		return nil, fault.Invalid.Errorf("%s is a directory\nlist it with `surety ls`, or fetch it with `surety get`", name)
	}
	return nil, fault.Invalid.Errorf("%s is a symbolic link, or a file with parts that are not UnixFS\nfetch it with `surety get --car`", name)
}

type countingWriter struct {
	io.Writer
	written int64
}

func (w *countingWriter) Write(p []byte) (int, error) {
	n, err := w.Writer.Write(p)
	w.written += int64(n)
	return n, err
}
