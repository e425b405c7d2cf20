package cas

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/fault"
)

// entryCost is what an entry is taken to need of a disk, beside its bytes.
const entryCost = 4 << 10

// unpacker turns blocks into files, folders and links under a private folder.
//
// It cannot be led outside. Each name is a single part of a path, and each
// entry is made by a call that fails if the name exists, so every folder on a
// path is one that the unpacker made and never a link.
type unpacker struct {
	source Source
	meter  *meter
	mode   fs.FileMode // of files
	room   *grant      // nil outside the store
	// link, if set, may make the file itself, and reports whether it did.
	link    func(ctx context.Context, id cid.Cid, path string) (bool, error)
	head    *headStart // may be nil
	entries int
}

func (u *unpacker) unpack(ctx context.Context, p Place, path string) error {
	ask := askerOf(ctx, u.source)
	if p.Root.Graph && !p.Page {
		if err := u.admit(ask, p.CID, filepath.Dir(path)); err != nil {
			return err
		}
	}
	top, err := ask.first(p.CID)
	switch {
	case err != nil:
		return err
	case top.IsDir() != p.Dir:
		return fault.Invalid.Errorf("%s is not the kind of entry that it was said to be", p.CID)
	case !p.Dir && u.head.has(path):
		top.Release()
		return nil
	case p.Page:
		return u.file(ctx, ask, top, p.Offset, p.Offset+p.Length, path)
	case !p.Dir:
		return u.leaf(ctx, ask, top, path)
	}
	return crew(ctx, func(ctx context.Context, assign func(func() error) error) error {
		return u.folder(ctx, askerOf(ctx, u.source), assign, top, path, 1)
	})
}

// admit refuses a part of a graph that would pass the limits of a tree, or the room in dir.
func (u *unpacker) admit(ask asker, id cid.Cid, dir string) error {
	e, err := measureInGraph(ask, id)
	if err != nil {
		return err
	}
	if need, free := e.size+e.entries*entryCost, disk.Free(dir); need > free {
		return fault.Refused.Errorf("%s takes %s as files and folders, repeats counted, and the disk has %s free\n"+
			"make room, or use `surety get --car`, which writes each block once", id, inUnits(need), inUnits(free))
	}
	if u.room != nil {
		return u.room.promise(e.size)
	}
	return nil
}

func (u *unpacker) folder(ctx context.Context, ask asker, assign func(func() error) error, dir loaded, path string, depth int) error {
	entries, _, err := list(ask, dir)
	if err != nil {
		return err
	}
	if u.entries += len(entries); u.entries > maxTreeEntries || depth > maxTreeDepth {
		return tooLarge()
	}
	if !u.head.has(path) {
		if err := os.Mkdir(path, 0o777); err != nil {
			return cannotMake(path, err)
		}
	}
	for _, e := range entries {
		if !isFileName(e.Name) {
			return fault.Invalid.Errorf("%q cannot be the name of a file on this system", e.Name)
		}
		child := filepath.Join(path, e.Name)
		var first loaded
		if e.CID.Type() != cid.Raw { // a raw block is a file, which the crew can read
			if first, err = ask.first(e.CID); err != nil {
				return err
			}
		}
		if first.Node != nil && first.IsDir() {
			err = u.folder(ctx, ask, assign, first, child, depth+1)
		} else if first.Release(); !u.head.has(child) {
			err = assign(func() error { return u.entry(ctx, ask, e.CID, child) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func isFileName(name string) bool { return filepath.IsLocal(name) && filepath.Base(name) == name }

func (u *unpacker) entry(ctx context.Context, ask asker, id cid.Cid, path string) error {
	if u.link != nil {
		if linked, err := u.link(ctx, id, path); linked || err != nil {
			return err
		}
	}
	first, err := ask.first(id)
	if err != nil {
		return err
	}
	return u.leaf(ctx, ask, first, path)
}

// leaf makes a file or symbolic link.
func (u *unpacker) leaf(ctx context.Context, ask asker, first loaded, path string) error {
	if first.Kind != unixfs.Symlink {
		return u.file(ctx, ask, first, 0, -1, path)
	}
	target := string(first.Data)
	if target == "" || strings.ContainsRune(target, 0) {
		return fault.Invalid.Errorf("the symbolic link %q has the impossible target %.200q", filepath.Base(path), target)
	}
	return cannotMake(path, os.Symlink(target, path))
}

func (u *unpacker) file(ctx context.Context, ask asker, first loaded, start, end int64, path string) error {
	f, err := createFile(path, u.mode)
	if err != nil {
		return cannotMake(path, err)
	}
	pipe := pipeline{out: sink{Writer: &disk.Writer{File: f}}, room: u.room}
	err = readRange(ctx, ask, first, start, end, func(data, buf []byte) error {
		u.meter.add(len(data))
		return pipe.feed(data, buf)
	})
	return errors.Join(cmp.Or(err, pipe.finish()), f.Close())
}

func createFile(path string, mode fs.FileMode) (*os.File, error) {
	// Without O_NONBLOCK, package os spends four more system calls on each file.
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL|syscall.O_NONBLOCK, mode)
}

func cannotMake(path string, err error) error {
	switch name := filepath.Base(path); {
	case err == nil:
		return nil
	case errors.Is(err, fs.ErrExist):
		return fault.Invalid.Errorf("this file system cannot tell %q from another name in its folder", name)
	default:
		return fmt.Errorf("cannot make %q: %w", name, cause(err))
	}
}
