package driver

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

// partialDir holds values while they are written. No key begins with a dot.
const partialDir = ".partial"

// disk keeps each value in a file at the path of its key.
type disk struct {
	dir     string
	tidying chore
}

func openDisk(u *url.URL) (Driver, error) {
	if u.User != nil || u.RawQuery != "" || (u.Host != "" && u.Host != "localhost") || !path.IsAbs(u.Path) {
		return nil, fault.Invalid.Errorf("a file URL has three slashes, a full path and no more, like file:///srv/surety")
	}
	return &disk{dir: filepath.Clean(u.Path)}, nil
}

// in runs fn on the folder, which no link leads out of. The folder is opened
// for each call, so that one that was removed or mounted anew is noticed.
func (d *disk) in(ctx context.Context, fn func(*os.Root) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	root, err := os.OpenRoot(d.dir)
	if err != nil {
		return d.explain(err)
	}
	defer root.Close()
	err = fn(root)
	// What fn found absent means nothing if the folder went meanwhile.
	if _, gone := os.Stat(d.dir); gone != nil {
		return d.explain(gone)
	}
	return err
}

// explain gives a kind to an error of the file system.
func (d *disk) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return fault.Refused.Errorf("the disk of %q is full: free some room: %w", d.dir, err)
	case errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.EROFS):
		return fault.Refused.Errorf("cannot use the folder %q: check its permissions: %w", d.dir, err)
	}
	return fault.Unavailable.Errorf("cannot use the folder %q: check that it exists and that its disk is mounted: %w", d.dir, err)
}

func absent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}

func (d *disk) Put(ctx context.Context, key string, r io.Reader, size int64) error {
	if err := checkKey(key); err != nil {
		return err
	}
	return d.in(ctx, func(root *os.Root) error {
		if err := root.MkdirAll(partialDir, 0o700); err != nil {
			return d.explain(err)
		}
		if d.tidying.due() {
			removeAbandoned(root)
		}
		partial := path.Join(partialDir, rand.Text())
		src := &source{ctx: ctx, r: r, size: size}
		err := write(root, partial, src)
		if err == nil {
			err = place(root, partial, key)
		}
		if err != nil {
			_ = root.Remove(partial) // if it stays, removeAbandoned takes it
		}
		if src.err != nil {
			return fmt.Errorf("put %q: %w", key, src.err)
		}
		return d.explain(err)
	})
}

func write(root *os.Root, name string, r io.Reader) error {
	f, err := root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if _, err = io.Copy(f, r); err == nil {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

// place renames partial to key. A Delete may take an empty folder on the way
// at any moment, and then it starts again.
func place(root *os.Root, partial, key string) (err error) {
	for range 100 {
		if err = root.MkdirAll(path.Dir(key), 0o700); err == nil {
			err = root.Rename(partial, key)
		}
		if err == nil {
			return syncFolders(root, key)
		}
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return err
}

// syncFolders syncs each folder above key: whoever made one may not have yet.
func syncFolders(root *os.Root, key string) error {
	for dir := key; dir != "."; {
		dir = path.Dir(dir)
		f, err := root.Open(dir)
		if err == nil {
			err = errors.Join(f.Sync(), f.Close())
		}
		if err != nil && !absent(err) {
			return err
		}
	}
	return nil
}

// removeAbandoned frees what it can of the room that crashed writers took.
func removeAbandoned(root *os.Root) {
	entries, _ := fs.ReadDir(root.FS(), partialDir)
	for _, e := range entries {
		if info, err := e.Info(); err == nil && time.Since(info.ModTime()) > abandonedAfter {
			_ = root.Remove(path.Join(partialDir, e.Name()))
		}
	}
}

// describe turns the status of a file into that of a key.
func (d *disk) describe(key string, info fs.FileInfo, err error) (Info, error) {
	switch {
	case absent(err), err == nil && !info.Mode().IsRegular():
		return Info{}, fault.NotFound.Errorf("%q is not in the folder %q", key, d.dir)
	case err != nil:
		return Info{}, d.explain(err)
	}
	return Info{key, info.Size()}, nil
}

func (d *disk) Stat(ctx context.Context, key string) (info Info, err error) {
	if err := checkKey(key); err != nil {
		return Info{}, err
	}
	err = d.in(ctx, func(root *os.Root) error {
		status, err := root.Stat(key)
		info, err = d.describe(key, status, err)
		return err
	})
	return info, err
}

func (d *disk) Get(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	if err := checkRange(key, offset); err != nil {
		return nil, err
	}
	var f *os.File
	var info Info
	err := d.in(ctx, func(root *os.Root) (err error) {
		var status fs.FileInfo
		if f, err = root.OpenFile(key, os.O_RDONLY|syscall.O_NONBLOCK, 0); err == nil { // it may be a pipe
			status, err = f.Stat()
		}
		info, err = d.describe(key, status, err)
		return err
	})
	if err != nil {
		if f != nil {
			f.Close()
		}
		return nil, err
	}
	if rest := max(info.Size-offset, 0); length < 0 || length > rest {
		length = rest
	}
	return value{io.NewSectionReader(f, offset, length), f, ctx, d.explain}, nil
}

func (d *disk) Delete(ctx context.Context, key string) error {
	if err := checkKey(key); err != nil {
		return err
	}
	return d.in(ctx, func(root *os.Root) error {
		info, err := root.Lstat(key)
		if err == nil && !info.IsDir() {
			err = root.Remove(key)
		}
		if err != nil && !absent(err) {
			return d.explain(err)
		}
		// With a final slash, only a folder is removed, and only if it is empty.
		for dir := path.Dir(key); dir != "." && root.Remove(dir+"/") == nil; {
			dir = path.Dir(dir)
		}
		return d.explain(syncFolders(root, key))
	})
}

func (d *disk) List(ctx context.Context, prefix string) iter.Seq2[Info, error] {
	return func(yield func(Info, error) bool) {
		stopped := false
		err := checkPrefix(prefix)
		if err == nil {
			err = d.in(ctx, func(root *os.Root) error {
				dir, _ := path.Split(prefix)
				return d.walk(ctx, root, dir, prefix, func(info Info) bool {
					stopped = !yield(info, nil)
					return !stopped
				})
			})
		}
		if err != nil && !stopped {
			yield(Info{}, err)
		}
	}
}

// walk visits the keys in dir, which is empty or ends in a slash. It holds the
// names of one folder for each level, and returns fs.SkipAll if visit stops it.
func (d *disk) walk(ctx context.Context, root *os.Root, dir, prefix string, visit func(Info) bool) error {
	entries, err := fs.ReadDir(root.FS(), path.Clean(dir))
	if absent(err) && dir != "" {
		return nil
	} else if err != nil {
		return d.explain(err)
	}
	var names []string
	for _, e := range entries {
		switch name := dir + e.Name(); {
		case !strings.HasPrefix(name, prefix), !validKey(name), dir == "" && name == "lost+found":
		case e.IsDir():
			names = append(names, name+"/")
		default:
			names = append(names, name)
		}
	}
	slices.Sort(names)
	for _, name := range names {
		if err := ctx.Err(); err != nil {
			return err
		}
		if strings.HasSuffix(name, "/") {
			if err := d.walk(ctx, root, name, prefix, visit); err != nil {
				return err
			}
			continue
		}
		status, err := root.Stat(name)
		switch info, err := d.describe(name, status, err); {
		case errors.Is(err, fault.NotFound):
		case err != nil:
			return err
		case !visit(info):
			return fs.SkipAll
		}
	}
	return nil
}

func (*disk) Close() error { return nil }
