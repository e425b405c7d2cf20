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
}

// Reader opens an object that has a hold on channel, or on any for AnyChannel.
// Any other object is fault.NotFound.
func (s *Store) Reader(root cid.Cid, channel string) (*Reader, error) {
	record, err := s.root(root, channel)
	if err != nil {
		return nil, err
	}
	r := &Reader{channel: channel}
	r.view.Store(&view{s: s, root: record})
	return r, nil
}

// Block reads and checks a block: by its CRC32C in the store, and by its hash
// outside. The error is fault.NotFound for a block that is not the object's,
// and fault.Corrupt for rot, a missing file or a shared file that has changed.
func (r *Reader) Block(id cid.Cid) (Block, error) {
	for {
		v := r.view.Load()
		b, err := v.block(id)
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

// Ask reads the block before it returns.
func (r *Reader) Ask(w Want) <-chan Answer {
	answer := make(chan Answer, 1)
	b, err := r.Block(w.CID)
	answer <- Answer{b, err}
	return answer
}

// Close ends the use of r.
func (r *Reader) Close() error { return nil }

// view reads one set of an object. It takes no lock, so it fails if the object
// is released or put again meanwhile; successor tells such a failure from damage.
type view struct {
	s    *Store
	root rootRecord
	deep bool // check hashes, not only checksums
}

// successor explains the failure of a read. It returns the view to try again
// with if the object has a new set, and otherwise the error to report.
func (v view) successor(channel string, failure error) (view, error) {
	now, err := v.s.root(v.root.Object.CID, channel)
	if err == nil && now.Set == v.root.Set {
		err = failure
		view{s: v.s, root: now}.noteDamage(failure)
	}
	v.root = now
	return v, err
}

// inView runs fn on an object, and again if it failed because the set was replaced.
func (s *Store) inView(root cid.Cid, channel string, fn func(view) error) error {
	record, err := s.root(root, channel)
	for v := (view{s: s, root: record}); err == nil; v, err = v.successor(channel, err) {
		if err = fn(v); err == nil {
			break
		}
	}
	return err
}

func (v view) asker(ctx context.Context) asker { return lazily(ctx, v.block) }

func (v view) item(id cid.Cid) (item, error) {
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
	if at.inline() {
		return v.inlineBlock(id, at)
	}
	path, err := v.filePath(at.File.Cid)
	if err != nil {
		return Block{}, err
	}
	return v.blockIn(path, id, at)
}

// filePath returns where the bytes of a file that is not inline lie.
func (v view) filePath(id cid.Cid) (string, error) {
	if v.root.Linked != "" {
		it, err := v.item(id)
		return it.Outside, err
	}
	return v.storedPath(id)
}

func (v view) storedPath(id cid.Cid) (string, error) {
	path, err := v.s.copyPath(id)
	if err == nil && path == "" {
		err = fault.Corrupt.Errorf("the index has lost the place of file %s: %s", id, v.remedy())
	}
	return path, err
}

func (v view) inlineBlock(id cid.Cid, at location) (Block, error) {
	data, ok, err := v.s.db.Get(inlineKey(id))
	if err != nil {
		return Block{}, err
	}
	if !ok || !v.intact(id, at, data) {
		return Block{}, fault.Corrupt.Errorf("block %s is damaged in the index: %s", id, v.remedy())
	}
	return Block{id, data}, nil
}

func (v view) blockIn(path string, id cid.Cid, at location) (Block, error) {
	f, err := openFile(path, 0)
	if err != nil {
		return Block{}, v.unreadable(path, err)
	}
	defer f.Close()
	return v.blockFrom(f, id, at)
}

func (v view) blockFrom(f *os.File, id cid.Cid, at location) (Block, error) {
	data := Buffer(len(at.Before) + at.Length + len(at.After))
	n := copy(data, at.Before)
	copy(data[n+at.Length:], at.After)
	_, err := f.ReadAt(data[n:n+at.Length], at.Offset)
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
	case errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE), errors.Is(err, syscall.ENOMEM):
		return err // says nothing about the file
	case errors.Is(err, io.EOF):
		return fault.Corrupt.Errorf("%q is shorter than it was: %s", path, v.remedy())
	}
	return fault.Corrupt.Errorf("cannot read %q: %w: %s", path, cause(err), v.remedy())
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
