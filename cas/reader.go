package cas

import (
	"context"
	"errors"
	"io"
	"os"
	"sync/atomic"
	"syscall"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

// Reader serves the blocks of one object and of its manifests. It is a Source,
// and safe for concurrent use. It does not keep the object from being released.
type Reader struct {
	channel string
	view    atomic.Pointer[view]
	pack    atomic.Pointer[keptPack]
}

// keptPack is the pack of a set, which stays open between blocks.
type keptPack struct {
	blob
	set setID
}

// Reader opens an object that has a hold on channel, or on any for AnyChannel.
// Any other object is fault.NotFound.
func (s *Store) Reader(root cid.Cid, channel string) (*Reader, error) {
	record, err := s.root(root, channel)
	if err != nil {
		return nil, err
	}
	r := &Reader{channel: channel}
	r.view.Store(new(s.viewOf(record)))
	return r, nil
}

// Block reads and checks a block: by its CRC32C in the store, and by its hash
// outside. The error is fault.NotFound for a block that is not the object's,
// fault.Corrupt for rot, a missing file or a shared file that has changed, and
// fault.Unavailable while the store's bucket is out of reach. Any identity CID
// gives the block that it contains.
func (r *Reader) Block(id cid.Cid) (Block, error) {
	if b, ok := Inline(id); ok {
		return b, nil
	}
	for {
		v := r.view.Load()
		b, err := r.blockOf(v, id)
		if err == nil {
			return b, nil
		}
		next, err := v.successor(r.channel, err)
		if err != nil {
			return Block{}, err
		}
		r.view.Store(&next)
	}
}

// blockOf tries the pack that is open. Only the view's own reading counts as a failure.
func (r *Reader) blockOf(v *view, id cid.Cid) (Block, error) {
	at, err := v.location(id)
	if err != nil {
		return Block{}, err
	} else if !at.Packed || v.s.remote {
		return v.blockAt(id, at)
	}
	pack := r.pack.Load()
	if pack == nil || pack.set != v.root.Set {
		opened, err := v.openPack()
		if err != nil {
			return v.blockAt(id, at)
		}
		pack = &keptPack{opened, v.root.Set}
		r.pack.Swap(pack).close()
	}
	if b, err := v.blockFrom(pack, id, at); err == nil {
		return b, nil
	}
	r.pack.Swap(nil).close()
	return v.blockAt(id, at)
}

func (p *keptPack) close() {
	if p != nil {
		_ = p.Close() // it was only read
	}
}

// Ask reads the block before it returns.
func (r *Reader) Ask(w Want) <-chan Answer {
	answer := make(chan Answer, 1)
	b, err := r.Block(w.CID)
	answer <- Answer{b, err}
	return answer
}

// Close ends the use of r.
func (r *Reader) Close() error {
	r.pack.Swap(nil).close()
	return nil
}

// view reads one set of an object. It takes no lock, so it fails if the object
// is released or put again meanwhile; successor tells such a failure from damage.
type view struct {
	s     *Store
	root  rootRecord
	deep  bool       // check hashes, not only checksums
	cold  bool       // read past the page cache
	ahead *readAhead // nil unless the pack lies in a bucket
}

func (s *Store) viewOf(r rootRecord) view {
	v := view{s: s, root: r}
	if s.remote && r.Pack > 0 {
		v.ahead = &readAhead{}
	}
	return v
}

// successor explains the failure of a read. It returns the view to try again
// with if the object has a new set, and otherwise the error to report.
func (v view) successor(channel string, failure error) (view, error) {
	now, err := v.s.root(v.root.Object.CID, channel)
	if err == nil && now.Set == v.root.Set {
		err = failure
	}
	return v.s.viewOf(now), err
}

// inView runs fn on an object, and again if it failed because the set was replaced.
func (s *Store) inView(root cid.Cid, channel string, fn func(view) error) error {
	record, err := s.root(root, channel)
	for v := s.viewOf(record); err == nil; v, err = v.successor(channel, err) {
		if err = fn(v); err == nil {
			break
		}
	}
	return err
}

func (v view) asker(ctx context.Context) asker { return lazily(ctx, v.block) }

func (v view) item(id cid.Cid) (item, error) {
	if v.root.Object.Graph {
		return v.graphItem(id)
	}
	it, ok, err := get[item](v.s.db, itemsOf(v.root.Set)+keyOf(id))
	if err == nil && !ok {
		err = fault.NotFound.Errorf("%s is not a file or folder of %s", id, v.root.Object.CID)
	}
	return it, err
}

func (v view) location(id cid.Cid) (location, error) {
	at, ok, err := get[location](v.s.db, blocksOf(v.root.Set)+keyOf(id))
	if err == nil && !ok {
		err = fault.NotFound.Errorf("block %s is not part of %s", id, v.root.Object.CID)
	}
	return at, err
}

func (v view) block(id cid.Cid) (Block, error) {
	at, err := v.location(id)
	if err != nil {
		return Block{}, err
	}
	return v.blockAt(id, at)
}

func (v view) blockAt(id cid.Cid, at location) (b Block, err error) {
	if at.inline() {
		return v.inlineBlock(id, at)
	}
	if v.root.Linked != "" {
		it, err := v.item(at.File.Cid)
		if err != nil {
			return Block{}, err
		}
		return v.blockIn(it.Outside, id, at)
	}
	err = v.reading(at.File.Cid, func() error {
		f, _, err := v.openStored(at.File.Cid)
		if err != nil {
			return err
		}
		defer f.Close()
		b, err = v.blockFrom(v.s.passes.choose(f, at), id, at)
		return err
	})
	return b, err
}

func (v view) copyOf(id cid.Cid) (copyRecord, error) {
	c, ok, err := get[copyRecord](v.s.db, copyKey(id))
	if err == nil && !ok {
		err = fault.Corrupt.Errorf("the index has lost the place of file %s: %s", id, v.remedy())
	}
	return c, err
}

// openStored opens the copy of a file whose bytes lie in the store.
func (v view) openStored(id cid.Cid) (blob, copyRecord, error) {
	c, err := v.copyOf(id)
	if err != nil {
		return nil, c, err
	}
	f, err := v.s.openCopy(id, c, v.cold)
	if err != nil {
		return nil, c, v.unreadable(v.s.nameOf(c.key(id)), err)
	}
	return f, c, nil
}

func (v view) openPack() (blob, error) {
	pack, err := v.s.openKey(packName(v.root.Set), v.cold)
	if err != nil {
		return nil, v.unreadable(v.s.nameOf(packName(v.root.Set)), err)
	}
	return pack, nil
}

func (v view) inlineBlock(id cid.Cid, at location) (b Block, err error) {
	if !at.Packed {
		if !v.intact(id, at, at.Data) {
			return Block{}, fault.Corrupt.Errorf("block %s is damaged in the index: %s", id, v.remedy())
		}
		return Block{id, at.Data}, nil
	}
	err = v.reading(cid.Undef, func() error {
		pack, err := v.openPack()
		if err != nil {
			return err
		}
		defer pack.Close()
		if v.ahead != nil {
			pack = aheadBlob{pack, v.ahead}
		}
		if b, err = v.blockFrom(pack, id, at); err != nil && v.ahead != nil {
			v.ahead.forget()
		}
		return err
	})
	return b, err
}

// blockIn reads a block from a file of this machine.
func (v view) blockIn(path string, id cid.Cid, at location) (Block, error) {
	f, err := openPath(path, false)
	if err != nil {
		return Block{}, v.unreadable(path, err)
	}
	defer f.Close()
	return v.blockFrom(f, id, at)
}

func (v view) blockFrom(f blob, id cid.Cid, at location) (Block, error) {
	data := Buffer(len(at.Before) + at.Length + len(at.After))
	n := copy(data, at.Before)
	copy(data[n+at.Length:], at.After)
	var err error
	if at.Length > 0 {
		_, err = f.ReadAt(data[n:n+at.Length], at.Offset)
	}
	if err == nil && v.intact(id, at, data) {
		return Block{id, data}, nil
	}
	if recycle(data); err != nil {
		return Block{}, v.unreadable(f.Name(), err)
	}
	return Block{}, v.damaged(f.Name(), at.Offset)
}

func (v view) intact(id cid.Cid, at location, data []byte) bool {
	if checksum(data) != at.CRC {
		return false
	}
	if v.deep || v.root.Linked != "" {
		_, err := Verify(id, data)
		return err == nil
	}
	return true
}

func (v view) damaged(path string, offset int64) error {
	verb := "is damaged"
	if v.root.Linked != "" {
		verb = "has changed"
	}
	return fault.Corrupt.Errorf("%q %s in the block at byte %d: %s", path, verb, offset, v.remedy())
}

func (v view) unreadable(path string, err error) error {
	switch {
	case saysNothing(err), errors.Is(err, fault.Unavailable):
		return err
	case errors.Is(err, io.EOF):
		return fault.Corrupt.Errorf("%q is shorter than it was: %s", path, v.remedy())
	}
	return fault.Corrupt.Errorf("cannot read %q: %w: %s", path, cause(err), v.remedy())
}

// saysNothing reports whether a failure to read lies with this process, and not with the file.
func saysNothing(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}

func (v view) remedy() string {
	if v.root.Linked != "" {
		return "restore the shared file, or share it again"
	}
	return "get or put it again to mend it"
}

// cause drops the path from an error of package os, for a message that quotes it.
func cause(err error) error {
	if e, ok := errors.AsType[*os.PathError](err); ok {
		return e.Err
	}
	return err
}
