package cas

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/fault"
)

// Put stores a file or tree, and returns once it would survive a power cut.
// It follows path if that is a symbolic link, and no link under it. Putting an
// object again adds the hold and mends any damage. A file that changes while
// it is read is an error, and nothing is stored.
func (s *Store) Put(ctx context.Context, path string, o PutOptions) (Object, error) {
	info, err := os.Stat(path)
	if err == nil {
		path, err = realPath(path)
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return Object{}, fault.Invalid.Errorf("cannot read %q: %w", path, cause(err))
	case err != nil:
		return Object{}, cannotRead(path, err)
	case !info.IsDir() && !info.Mode().IsRegular():
		return Object{}, fault.Invalid.Errorf("%q is a %s, not a file or folder: pipe its bytes in instead", path, kindOf(info.Mode()))
	}
	linked := ""
	if o.Hold.Reason == Shared {
		linked = path
	}
	return s.put(ctx, o, linked, func(p *putter) (Object, error) {
		if info.IsDir() {
			return p.putTree(ctx, path, o.Skipped)
		}
		p.meter.total = info.Size()
		return p.putFile(ctx, path, true)
	})
}

// realPath returns the absolute path without links, or path itself with an error.
func realPath(path string) (string, error) {
	resolved, err := filepath.EvalSymlinks(path)
	if err == nil {
		resolved, err = filepath.Abs(resolved)
	}
	if err != nil {
		return path, err
	}
	return resolved, nil
}

// PutStream stores all the bytes of r as a file, like Put.
func (s *Store) PutStream(ctx context.Context, r io.Reader, o PutOptions) (Object, error) {
	if o.Hold.Reason == Shared {
		return Object{}, fault.Invalid.Errorf("a stream cannot be shared, since it lies nowhere: put it instead")
	}
	return s.put(ctx, o, "", func(p *putter) (Object, error) {
		if o.Trial {
			return p.putStream(ctx, r, item{Top: true, Outside: os.DevNull})
		}
		return p.putStream(ctx, r, item{Top: true, Stored: true})
	})
}

func (s *Store) put(ctx context.Context, o PutOptions, linked string, gather func(*putter) (Object, error)) (Object, error) {
	if err := o.Hold.validate(); err != nil {
		return Object{}, err
	}
	d, err := s.newDraft("")
	if err != nil {
		return Object{}, s.space.explain(err)
	}
	p := &putter{draft: d, shared: linked != "" || o.Trial, served: o.Hold.Channel != "", meter: &meter{report: o.Progress, total: -1}}
	object, err := gather(p)
	if err == nil {
		err = ctx.Err()
	}
	if err != nil {
		d.discard()
		return Object{}, s.space.explain(err)
	} else if o.Trial {
		d.discard()
		return object, nil
	}
	if o.Hashed != nil {
		o.Hashed(object)
	}
	if err := d.commit(ctx, object, o.Hold, linked); err != nil {
		return Object{}, s.space.explain(err)
	}
	p.meter.finish(object.Size)
	return object, nil
}

// putter fills a draft from local files.
type putter struct {
	*draft
	shared bool
	served bool // it goes to a channel, whose holders are about to read it
	meter  *meter
}

func (p *putter) putFile(ctx context.Context, path string, top bool) (Object, error) {
	f, err := openFile(path, disk.NoFollow)
	if err != nil {
		return Object{}, cannotRead(path, err)
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return Object{}, cannotRead(path, err)
	}
	if !info.Mode().IsRegular() {
		return Object{}, changedWhileRead(path)
	}
	where := item{Top: top}
	switch {
	case p.shared:
		where.Outside, where.Stamp = path, disk.StampOf(info)
	case top || info.Size() >= inlineBelow:
		where.Stored = true
		if err := p.room.promise(info.Size()); err != nil {
			return Object{}, err
		}
	}
	return p.putStream(ctx, &steadyFile{file: f, stamp: disk.StampOf(info)}, where)
}

// putStream adds the bytes of r as a file that lies where the given item says.
func (p *putter) putStream(ctx context.Context, r io.Reader, where item) (Object, error) {
	var (
		h     hashed
		temp  string
		small []byte // all of a small file, which is a single leaf
		err   error
	)
	switch {
	case where.Stored:
		temp = p.s.tempPath()
		h, err = hashToFile(ctx, r, p.meter, p.room, temp, p.served)
	case where.Outside != "":
		h, err = hashStream(ctx, r, p.meter)
	default:
		h, err = hashStream(ctx, r, p.meter, func(data []byte) { small = bytes.Clone(data) })
	}
	if err != nil {
		return Object{}, err
	}
	return p.addHashed(h, where, temp, small)
}

// addHashed adds a file that has been read. One that is to be stored waits at
// temp, and small is all of one for the pack.
func (d *draft) addHashed(h hashed, where item, temp string, small []byte) (Object, error) {
	root, err := unixfs.BuildFile(h.leaves, d.addInline)
	if temp != "" {
		err = errors.Join(err, d.stage(staged{root.CID, temp, h.Size, copyRecord{SHA1: h.SHA1}}))
	}
	for i := 0; err == nil && i < len(h.leaves); i++ {
		if leaf := h.leaves[i]; where.Stored || where.Outside != "" {
			err = d.addBlock(leaf.CID, location{File: wireCID{root.CID}, Offset: int64(i) * unixfs.LeafSize, Length: int(leaf.Size), CRC: h.checksums[i]})
		} else {
			err = d.addPacked(leaf.CID, small)
		}
	}
	if err != nil {
		return Object{}, err
	}
	where.Size, where.SHA1, where.Pages = h.Size, h.SHA1, h.Pages
	return d.addFile(root, where)
}

func cannotRead(path string, err error) error {
	return fmt.Errorf("cannot read %q: %w", path, cause(err))
}

func kindOf(mode fs.FileMode) string {
	switch {
	case mode&fs.ModeSocket != 0:
		return "socket"
	case mode&fs.ModeNamedPipe != 0:
		return "pipe"
	case mode&fs.ModeDevice != 0:
		return "device"
	}
	return "special file"
}
