package cas

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/internal/fault"
)

// exportPrefix begins the name of the folder in which an export is built.
const exportPrefix = ".surety-export-"

// Export is an ordinary copy in the making, in a private folder beside its
// destination. A fetch that is given it writes what it can as the blocks arrive.
type Export struct {
	s          *Store
	dest, work string
	options    ExportOptions
	head       *headStart
}

// Export writes an ordinary copy of a file, page or folder to dest, checking
// every block. The copy appears whole and durable, or not at all. If dest
// exists, the error is fault.Invalid and wraps fs.ErrExist, unless o.Overwrite
// is set; even then only a folder replaces a folder.
func (s *Store) Export(ctx context.Context, p Place, dest string, o ExportOptions) error {
	x, err := s.BeginExport(dest, o)
	if err != nil {
		return err
	}
	defer x.Close()
	return x.Finish(ctx, p)
}

// BeginExport is the first half of Export. Close must follow.
func (s *Store) BeginExport(dest string, o ExportOptions) (*Export, error) {
	dest, err := s.checkDest(dest, true, o.Overwrite)
	if err != nil {
		return nil, err
	}
	x := &Export{s: s, dest: dest, work: filepath.Join(filepath.Dir(dest), exportPrefix+rand.Text()), options: o}
	// The note lets Open clear up after a crash. An export works without it, as
	// it must when the store's disk is full.
	_ = os.Symlink(x.work, x.note())
	if err := os.Mkdir(x.work, 0o700); err != nil {
		s.removeOrWarn(x.note())
		return nil, fmt.Errorf("cannot write in %q: %w", filepath.Dir(dest), cause(err))
	}
	return x, nil
}

func (x *Export) note() string  { return x.s.path(tmpDir, filepath.Base(x.work)) }
func (x *Export) built() string { return filepath.Join(x.work, "new") }

func (x *Export) clear() error {
	x.head = nil
	return os.RemoveAll(x.built())
}

// Close removes all that has not reached the destination.
func (x *Export) Close() {
	x.s.removeOrWarn(x.work)
	x.s.removeOrWarn(x.note())
}

// Finish makes the export a copy of p. After a failure it may be called again.
func (x *Export) Finish(ctx context.Context, p Place) error {
	if err := p.unpackable(); err != nil {
		return err
	}
	r, err := x.s.Reader(p.Root.CID, AnyChannel)
	if err != nil {
		return err
	}
	defer r.Close()
	u := &unpacker{source: r, meter: &meter{report: x.options.Progress, total: p.Length}, mode: 0o666}
	if p.Dir && p.CID != p.Root.CID {
		u.meter.total = -1
	}
	if h := x.head; h != nil && h.root == p.CID && !p.Page {
		u.head, u.meter.done, x.head = h, h.bytes, nil
	} else if err := x.clear(); err != nil {
		return err
	}
	return x.complete(u, p.Dir, func(path string) error { return p.advise(u.unpack(ctx, p, path)) })
}

// Part is an entry of a folder that ExportParts puts together.
type Part struct {
	Path  string // within the folder, with slashes
	Place Place  // a file or page; the zero Place makes a folder
}

// ExportParts is Export for a folder that is no object, but made of files that
// lie anywhere in the store. Each folder in parts comes before its entries.
func (s *Store) ExportParts(ctx context.Context, parts []Part, dest string, o ExportOptions) error {
	u := &unpacker{meter: &meter{report: o.Progress}, mode: 0o666, entries: len(parts)}
	for _, part := range parts {
		if !filepath.IsLocal(part.Path) || part.Place.Dir {
			return fault.Invalid.Errorf("%.200q cannot be a part of a folder", part.Path)
		}
		u.meter.total += part.Place.Length
	}
	return s.export(u, dest, true, o, func(root string) error {
		if err := os.Mkdir(root, 0o777); err != nil {
			return cannotMake(root, err)
		}
		for _, part := range parts {
			if err := s.unpackPart(ctx, u, part.Place, filepath.Join(root, part.Path)); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *Store) unpackPart(ctx context.Context, u *unpacker, p Place, path string) error {
	if !p.CID.Defined() {
		return cannotMake(path, os.Mkdir(path, 0o777))
	}
	r, err := s.Reader(p.Root.CID, AnyChannel)
	if err != nil {
		return err
	}
	defer r.Close()
	u.source = r
	p.Page = true // a range is always written as a file, and never as a link that could lead outside
	return u.unpack(ctx, p, path)
}

func (s *Store) export(u *unpacker, dest string, dir bool, o ExportOptions, build func(path string) error) error {
	x, err := s.BeginExport(dest, o)
	if err != nil {
		return err
	}
	defer x.Close()
	return x.complete(u, dir, build)
}

// complete has build make a file or folder with u, and moves that to the destination.
func (x *Export) complete(u *unpacker, dir bool, build func(path string) error) error {
	built, work, overwrite := x.built(), x.work, x.options.Overwrite
	dest, err := x.s.checkDest(x.dest, dir, overwrite)
	if err != nil {
		return err
	}
	if err := build(built); err != nil {
		return err
	}
	if err := disk.SyncTree(work, u.entries); err != nil {
		return err
	}
	switch err = disk.RenameNew(built, dest); {
	case !errors.Is(err, fs.ErrExist):
	case !overwrite:
		err = exists(dest)
	case dir:
		err = disk.Swap(built, dest, work+".old")
	default:
		err = os.Rename(built, dest)
	}
	if err != nil {
		return err
	}
	u.meter.finish(u.meter.done)
	return disk.Sync(filepath.Dir(dest))
}

func exists(dest string) error {
	return fault.Invalid.Errorf("cannot write %q: %w: choose another name, or ask to overwrite it", dest, fs.ErrExist)
}

// checkDest refuses early what an export must not replace, and returns dest
// as an absolute path.
func (s *Store) checkDest(dest string, dir, overwrite bool) (string, error) {
	if dest == "" {
		return "", fault.Invalid.Errorf("the path to write to is empty")
	}
	dest, err := filepath.Abs(dest)
	if err != nil {
		return "", err
	}
	parent, err := realPath(filepath.Dir(dest))
	if err != nil {
		return "", fault.Invalid.Errorf("cannot write in %q: %w", parent, cause(err))
	}
	home, err := realPath(s.home)
	if err != nil {
		return "", err
	}
	resolved := filepath.Join(parent, filepath.Base(dest))
	for _, own := range storeDirs() {
		if contains(filepath.Join(home, own), resolved) {
			return "", fault.Invalid.Errorf("%q lies within the store: choose a path outside it", dest)
		}
	}
	switch info, err := os.Lstat(resolved); {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return "", fault.Invalid.Errorf("cannot write %q: %w", dest, cause(err))
	case !overwrite:
		return "", exists(dest)
	case contains(resolved, home):
		return "", fault.Invalid.Errorf("%q contains the store, and cannot be overwritten", dest)
	case info.IsDir() && !dir:
		return "", fault.Invalid.Errorf("%q is a folder, and a file does not replace one: name a path within it", dest)
	case info.Mode().Type()&^(fs.ModeDir|fs.ModeSymlink) != 0:
		return "", fault.Invalid.Errorf("%q is a %s, and cannot be overwritten", dest, kindOf(info.Mode()))
	}
	return resolved, nil
}

// contains reports whether path is dir or lies under it.
func contains(dir, path string) bool {
	rel, err := filepath.Rel(dir, path)
	return err == nil && filepath.IsLocal(rel)
}
