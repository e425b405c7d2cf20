package cas

import (
	"bytes"
	"cmp"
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
// The error is fault.Corrupt, naming a file or block, if any is damaged. All
// damage is marked, and what was marked and proves whole is cleared.
func (s *Store) Check(ctx context.Context, root cid.Cid, progress Progress) error {
	return s.inView(root, AnyChannel, func(v view) error {
		v.deep = true
		m := &meter{report: progress, total: v.root.Object.Size}
		err := v.checkAll(ctx, m)
		if err == nil {
			m.finish(v.root.Object.Size)
		}
		return err
	})
}

// Present is a quick look, by name and size, for the files of an object in the
// store. One that is gone, cut short or known to be damaged is fault.Corrupt.
func (s *Store) Present(root cid.Cid) error {
	return s.inView(root, AnyChannel, func(v view) error {
		var first error
		if v.root.Pack > 0 {
			first = v.reading(cid.Undef, func() error { return v.checkPack(false) })
		}
		for id, err := range s.cidsUnder(claimsOf(v.root.Set)) {
			if err == nil {
				err = v.present(id)
			}
			if err != nil && fault.Of(err) != fault.Corrupt {
				return err
			}
			first = cmp.Or(first, err)
		}
		if first == nil && v.root.Damaged {
			return fault.Corrupt.Errorf("%s was found damaged: %s", root, v.remedy())
		}
		return first
	})
}

func (v view) present(id cid.Cid) error {
	it, ok, err := get[item](v.s.db, itemsOf(v.root.Set)+keyOf(id))
	if !ok || !it.Stored {
		return err // a copy that was only laid out
	}
	return v.reading(id, func() error {
		f, c, err := v.openStored(id)
		if err != nil {
			return err
		}
		defer f.Close()
		if err := v.hasSize(f, it.Size); err != nil || !c.Bad && f.Name() == v.s.nameOf(c.key(id)) {
			return err
		}
		return fault.Corrupt.Errorf("%q was found damaged: %s", f.Name(), v.remedy())
	})
}

func (v view) hasSize(f blob, want int64) error {
	size, err := f.Size()
	if err != nil {
		return v.unreadable(f.Name(), err)
	}
	if size != want {
		return fault.Corrupt.Errorf("%q has changed, and is no longer a file of %d bytes: %s", f.Name(), want, v.remedy())
	}
	return nil
}

// checkPack checks the size of the object's pack, and the table in it if asked.
func (v view) checkPack(table bool) error {
	pack, err := v.openPack()
	if err != nil {
		return err
	}
	defer pack.Close()
	if err := v.hasSize(pack, v.root.Pack); err != nil || !table {
		return err
	}
	for _, err := range readTable(pack) {
		if err != nil {
			return v.unreadable(pack.Name(), err)
		}
	}
	return nil
}

func (v view) checkAll(ctx context.Context, m *meter) error {
	c := &checker{view: v, seen: map[shortID]bool{}, meter: m}
	if v.root.Pack > 0 {
		c.flaw = v.reading(cid.Undef, func() error { return v.checkPack(v.deep) })
		if c.flaw != nil && fault.Of(c.flaw) != fault.Corrupt {
			return c.flaw
		}
	}
	if err := c.check(ctx, v.root.Object.CID, ""); err != nil {
		return err
	}
	if c.flaw == nil && v.deep && v.root.Damaged {
		return v.s.clearFlaw(v.root.Set, cid.Undef)
	}
	// Damage that no file or pack has answered for lies in the rows.
	if now, live, _ := v.s.rootOfSet(v.root.Set, AnyChannel); c.flaw != nil && live && !now.Damaged && now.Linked == "" {
		v.blame(c.flaw)
	}
	return c.flaw
}

// checker checks each distinct file and folder of an object once. It goes on
// past damage, so that all of it is marked.
type checker struct {
	view
	seen  map[shortID]bool
	meter *meter
	flaw  error // the first
}

func (c *checker) check(ctx context.Context, id cid.Cid, name string) error {
	if c.seen[shorten(id)] {
		return nil
	}
	c.seen[shorten(id)] = true
	entries, err := c.checkItem(ctx, id)
	if fault.Of(err) == fault.NotFound {
		err = fault.Corrupt.Errorf("the index is damaged: %w: %s", err, c.remedy())
	}
	if err != nil && name != "" {
		err = fmt.Errorf("%q: %w", name, err)
	}
	if fault.Of(err) == fault.Corrupt {
		c.flaw, err = cmp.Or(c.flaw, err), nil
	}
	for i := 0; err == nil && i < len(entries); i++ {
		err = c.check(ctx, entries[i].CID, path.Join(name, entries[i].Name))
	}
	return err
}

// checkItem checks the item's own blocks and returns its entries, if it is a folder.
// A graph is checked as one item.
func (c *checker) checkItem(ctx context.Context, id cid.Cid) ([]Entry, error) {
	if c.root.Object.Graph {
		return nil, walkBlocks(ctx, c.block, id, func(b Block) error {
			c.meter.add(len(b.data))
			return nil
		})
	}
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
	switch {
	case it.Stored:
		return nil, c.checkStored(ctx, id, it, c.meter)
	case it.Outside != "":
		return nil, c.compare(ctx, it.Outside, id, it, c.meter)
	}
	return nil, c.hashing(id, it, c.meter, func(w io.Writer) error { return c.copyOut(ctx, id, 0, -1, w) })
}

// hashing has read write a file's bytes to w, and in a deep view checks their SHA-1.
func (v view) hashing(id cid.Cid, it item, w io.Writer, read func(io.Writer) error) error {
	if !v.deep {
		return read(w)
	}
	sum := sha1.New()
	if err := read(io.MultiWriter(sum, w)); err != nil {
		return err
	}
	if got := SHA1(sum.Sum(nil)); got != it.SHA1 {
		return fault.Corrupt.Errorf("file %s has the SHA-1 %s and not %s: %s", id, got, it.SHA1, v.remedy())
	}
	return nil
}

func (v view) copyOut(ctx context.Context, id cid.Cid, start, end int64, w io.Writer) error {
	ask := v.asker(ctx)
	top, err := ask.first(id)
	if err != nil {
		return err
	}
	return readRange(ctx, ask, top, start, end, writingTo(w))
}

// checkStored checks the copy of a file on the shelf, and tells w of its bytes.
// A copy that was condemned and is whole gets its final name back.
func (v view) checkStored(ctx context.Context, id cid.Cid, it item, w io.Writer) error {
	condemned := false
	read := func() error {
		f, c, err := v.openStored(id)
		if err != nil {
			return err
		}
		defer f.Close()
		// Its name counts too, since someone may have moved it back and forth by hand.
		if condemned = c.Bad || f.Name() != v.s.nameOf(c.key(id)); condemned {
			v.deep = true
		}
		err = v.compareBlob(ctx, f, id, it, w)
		w = io.Discard // it may be slow, and a second reading holds a lock
		return err
	}
	if err := v.reading(id, read); err != nil || !condemned {
		return err
	}
	defer v.s.busy.lockAll(copyLock(id))()
	if err := read(); err != nil || !condemned {
		return err
	}
	c, err := v.copyOf(id)
	if err != nil {
		return err
	}
	return v.s.pardon(id, c)
}

// compare checks that the file at path is the file id, and writes its bytes to w.
func (v view) compare(ctx context.Context, path string, id cid.Cid, it item, w io.Writer) error {
	f, err := openPath(path, false)
	if err != nil {
		return v.unreadable(path, err)
	}
	defer f.Close()
	return v.compareBlob(ctx, f, id, it, w)
}

// compareBlob reads every range of that very file, also where a block is repeated.
func (v view) compareBlob(ctx context.Context, f blob, id cid.Cid, it item, w io.Writer) error {
	if err := v.hasSize(f, it.Size); err != nil {
		return err
	}
	return v.hashing(id, it, w, func(w io.Writer) error { return v.comparePart(ctx, f, id, 0, w) })
}

func (v view) comparePart(ctx context.Context, f blob, id cid.Cid, offset int64, w io.Writer) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	at, err := v.location(id)
	if err != nil {
		return err
	}
	if !at.inline() || id.Type() == cid.Raw {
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
	if len(data) > 0 {
		if _, err := f.ReadAt(data, offset); err != nil {
			return v.unreadable(f.Name(), err)
		}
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
		err := v.compare(ctx, it.Outside, id, it, io.Discard)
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
