package cas

import (
	"bytes"
	"context"
	"crypto/sha1"
	"fmt"
	"io"
	"os"
	"path"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

// Check hashes every block of an object, and the SHA-1 of each of its files.
// The error is fault.Corrupt, naming the file or block, if any is damaged.
func (s *Store) Check(ctx context.Context, root cid.Cid, progress Progress) error {
	return s.inView(root, AnyChannel, func(v view) error {
		v.deep = true
		return v.checkAll(ctx, progress)
	})
}

func (v view) checkAll(ctx context.Context, progress Progress) error {
	o := v.root.Object
	c := checker{view: v, seen: map[shortID]bool{}, meter: &meter{report: progress, total: o.Size}}
	err := c.check(ctx, o.CID, "")
	if fault.Of(err) == fault.NotFound {
		return fault.Corrupt.Errorf("the index is damaged: %w: %s", err, v.remedy())
	}
	if err == nil {
		c.meter.finish(o.Size)
	}
	return err
}

// checker checks each distinct file and folder of an object once.
type checker struct {
	view
	seen  map[shortID]bool
	meter *meter
}

func (c checker) check(ctx context.Context, id cid.Cid, name string) error {
	if c.seen[shorten(id)] {
		return nil
	}
	c.seen[shorten(id)] = true
	entries, err := c.checkItem(ctx, id)
	if err != nil && name != "" {
		return fmt.Errorf("%q: %w", name, err)
	}
	for _, e := range entries {
		if err := c.check(ctx, e.CID, path.Join(name, e.Name)); err != nil {
			return err
		}
	}
	return err
}

// checkItem checks the item's own blocks and returns its entries, if it is a folder.
func (c checker) checkItem(ctx context.Context, id cid.Cid) ([]Entry, error) {
	it, err := c.item(id)
	if err != nil {
		return nil, err
	}
	if it.Dir || it.Symlink {
		ask := c.asker(ctx)
		top, err := ask.first(id)
		if err != nil || it.Symlink {
			return nil, err
		}
		entries, _, err := list(ask, top)
		return entries, err
	}
	if manifest := it.Manifest.Cid; manifest.Defined() {
		if err := c.copyOut(ctx, manifest, 0, -1, io.Discard); err != nil {
			return nil, fmt.Errorf("manifest: %w", err)
		}
	}
	if !c.deep {
		return nil, c.checkFile(ctx, id, it, c.meter)
	}
	sum := sha1.New()
	if err := c.checkFile(ctx, id, it, io.MultiWriter(sum, c.meter)); err != nil {
		return nil, err
	}
	if got := SHA1(sum.Sum(nil)); got != it.SHA1 {
		return nil, fault.Corrupt.Errorf("file %s has the SHA-1 %s and not %s: %s", id, got, it.SHA1, c.remedy())
	}
	return nil, nil
}

func (v view) copyOut(ctx context.Context, id cid.Cid, start, end int64, w io.Writer) error {
	ask := v.asker(ctx)
	top, err := ask.first(id)
	if err != nil {
		return err
	}
	return readRange(ctx, ask, top, start, end, w)
}

// checkFile checks a file wherever it lies, and writes its bytes to w.
func (v view) checkFile(ctx context.Context, id cid.Cid, it item, w io.Writer) error {
	if !it.Stored && it.Outside == "" {
		return v.copyOut(ctx, id, 0, -1, w)
	}
	path, err := v.filePath(id)
	if err != nil {
		return err
	}
	return v.compare(ctx, path, id, it.Size, w)
}

// compare checks that the file at path is the file id, and writes its bytes to
// w. It reads every range of that very file, also where a block is repeated.
func (v view) compare(ctx context.Context, path string, id cid.Cid, size int64, w io.Writer) error {
	f, err := openFile(path, 0)
	if err != nil {
		return v.unreadable(path, err)
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return v.unreadable(path, err)
	}
	if !info.Mode().IsRegular() || info.Size() != size {
		return fault.Corrupt.Errorf("%q has changed, and is no longer a file of %d bytes: %s", path, size, v.remedy())
	}
	return v.comparePart(ctx, f, id, 0, w)
}

func (v view) comparePart(ctx context.Context, f *os.File, id cid.Cid, offset int64, w io.Writer) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	at, err := v.location(id)
	if err != nil {
		return err
	}
	if !at.inline() {
		at.Offset = offset
		b, err := v.blockFrom(f, id, at)
		if err != nil {
			return err
		}
		defer b.Release()
		_, err = w.Write(b.data[len(at.Before):][:at.Length])
		return err
	}
	b, err := promise(func() (Block, error) { return v.inlineBlock(id, at) }).load()
	if err != nil {
		return err
	}
	data := make([]byte, len(b.Data))
	if _, err := f.ReadAt(data, offset); err != nil {
		return v.unreadable(f.Name(), err)
	}
	if !bytes.Equal(data, b.Data) {
		return v.damaged(f.Name(), offset)
	}
	if _, err := w.Write(data); err != nil {
		return err
	}
	offset += int64(len(data))
	for _, l := range b.Node.Links {
		if err := v.comparePart(ctx, f, l.CID, offset, w); err != nil {
			return err
		}
		offset += l.Size
	}
	return nil
}

// unchanged reports whether a shared file still has its bytes. It goes by the
// file's stamp, and hashes the file once for each new stamp.
func (v view) unchanged(ctx context.Context, id cid.Cid) error {
	key := itemsOf(v.root.Set) + keyOf(id)
	unlock, err := v.s.busy.lock(ctx, key)
	if err != nil {
		return err
	}
	defer unlock()
	it, err := v.item(id)
	if err != nil || it.Outside == "" {
		return err
	}
	info, err := os.Stat(it.Outside)
	if err != nil {
		return v.unreadable(it.Outside, err)
	}
	if stamp := disk.StampOf(info); stamp != it.Stamp {
		err := v.compare(ctx, it.Outside, id, it.Size, io.Discard)
		if err != nil && fault.Of(err) != fault.Corrupt {
			return err
		}
		it.Stamp, it.Changed = stamp, err != nil
		err = v.s.guarded(liveKey(v.root.Set), func(b *kv.Batch) error {
			b.Put(key, codec.Encode(it))
			return nil
		})
		if err != nil {
			return err
		}
	}
	if it.Changed {
		return fault.Corrupt.Errorf("%q has changed since it was shared: %s", it.Outside, v.remedy())
	}
	return nil
}
