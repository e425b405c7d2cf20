package client

import (
	"archive/tar"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/home"
)

// ofGroup reports whether this client has the token of the Unix group that
// shares the node. The node takes no paths from it, so it reads and writes
// files itself, with its own user's rights.
func (c *Client) ofGroup() bool { return strings.HasPrefix(c.token, home.GroupTokenPrefix) }

// sendPath is Put, with the content in the request.
func (c *Client) sendPath(ctx context.Context, path string, o PutOptions) (File, error) {
	path, err := absolute(path)
	if err != nil {
		return File{}, err
	}
	o.Name = cmp.Or(o.Name, filepath.Base(path))
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return File{}, fault.Invalid.Errorf("cannot read it: %w", err)
	case info.Mode().IsRegular():
		r, stop := produce(func(w io.Writer) error { return sendFile(w, path, info) })
		defer stop()
		return c.PutStream(ctx, r, o)
	case !info.IsDir():
		return File{}, fault.Invalid.Errorf("%q is not a file or folder: pipe its bytes in instead", path)
	}
	if path, err = filepath.EvalSymlinks(path); err != nil {
		return File{}, err
	}
	return sendArchive[File](ctx, c, "put-tree", o, func(archive *tar.Writer) error { return c.addTree(archive, path, ".") })
}

// sendPaths is PutAll, with the content in the request: each path lies in a
// folder that is named for its position.
func (c *Client) sendPaths(ctx context.Context, paths []string, o PutOptions) ([]File, error) {
	resolved := make([]string, len(paths))
	for i, path := range paths {
		info, err := os.Stat(path)
		if err == nil {
			resolved[i], err = filepath.EvalSymlinks(path)
		}
		if err != nil {
			return nil, fault.Invalid.Errorf("cannot read it: %w", err)
		} else if !info.IsDir() && !info.Mode().IsRegular() {
			return nil, fault.Invalid.Errorf("%q is not a file or folder: pipe its bytes in instead", path)
		}
	}
	return sendArchive[[]File](ctx, c, "put-all", o, func(archive *tar.Writer) error {
		for i, path := range paths {
			if err := c.addTree(archive, resolved[i], filepath.Join(fmt.Sprintf("%04d", i), filepath.Base(path))); err != nil {
				return err
			}
		}
		return nil
	})
}

func sendArchive[R any](ctx context.Context, c *Client, route string, o PutOptions, fill func(*tar.Writer) error) (R, error) {
	r, stop := produce(func(w io.Writer) error {
		archive := tar.NewWriter(w)
		if err := fill(archive); err != nil {
			return err
		}
		return archive.Close()
	})
	defer stop()
	return call[R](ctx, c, request{http.MethodPost, route, o.query(), http.Header{"Content-Type": {"application/x-tar"}}, source{r}})
}

// produce returns a reader of what write writes, which ends in write's error.
func produce(write func(io.Writer) error) (_ io.Reader, stop func()) {
	r, w := io.Pipe()
	done := make(chan struct{})
	go func() {
		defer close(done)
		w.CloseWithError(write(w))
	}()
	return r, func() { _ = r.Close(); <-done }
}

// sendFile fails unless the file stays as before describes it.
func sendFile(w io.Writer, path string, before fs.FileInfo) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := io.Copy(w, f); err != nil {
		return err
	}
	after, err := f.Stat()
	if err == nil && (after.Size() != before.Size() || !after.ModTime().Equal(before.ModTime())) {
		err = fmt.Errorf("%q changed while it was read\nput it again once it is finished", path)
	}
	return err
}

// addTree adds the file or tree at root to the archive, under name.
func (c *Client) addTree(archive *tar.Writer, root, name string) error {
	return filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := d.Info()
		if err != nil {
			return err
		}
		within, err := filepath.Rel(root, path)
		if err != nil {
			return err
		}
		entry := &tar.Header{Name: filepath.Join(name, within), Format: tar.FormatGNU} // its names are any bytes
		switch d.Type() {
		case fs.ModeDir:
			entry.Typeflag = tar.TypeDir
		case fs.ModeSymlink:
			entry.Typeflag = tar.TypeSymlink
			if entry.Linkname, err = os.Readlink(path); err != nil {
				return err
			}
		case 0:
			entry.Typeflag, entry.Size = tar.TypeReg, info.Size()
		default:
			if c.observe != nil {
				c.observe(Event{Notice: fmt.Sprintf("skipped %q: special file", path)})
			}
			return nil
		}
		if err := archive.WriteHeader(entry); err != nil || entry.Typeflag != tar.TypeReg {
			return err
		}
		return sendFile(archive, path, info)
	})
}

// copyOut is Get with an output, written by this process. It appears whole or not at all.
func (c *Client) copyOut(ctx context.Context, uri string, o GetOptions) (_ Location, err error) {
	dest, err := absolute(o.Output)
	if err != nil {
		return Location{}, err
	}
	old, absent := os.Lstat(dest)
	if absent == nil && !o.Overwrite {
		return Location{}, fault.Invalid.Errorf("%q exists, and is left as it is\ngive a path that does not exist yet, or --force to replace it", dest)
	}
	work, err := os.MkdirTemp(filepath.Dir(dest), ".surety-export-")
	if err != nil {
		return Location{}, fault.Invalid.Errorf("cannot write in %q: %w", filepath.Dir(dest), errors.Unwrap(err))
	}
	defer func() { err = errors.Join(err, os.RemoveAll(work)) }()
	stored, err := c.Get(ctx, uri, GetOptions{})
	if err != nil {
		return Location{}, err
	}
	// A file that the operator shares may lie where this user cannot look.
	info, hidden := os.Stat(stored.Path)
	tree, built := hidden == nil && info.IsDir(), filepath.Join(work, "new")
	switch {
	case absent == nil && (old.IsDir() && !tree || old.Mode().Type()&^(fs.ModeDir|fs.ModeSymlink) != 0):
		err = fault.Invalid.Errorf("%q is not a file, and cannot be overwritten with this", dest)
	case tree:
		err = copyTree(ctx, stored.Path, built)
	default:
		err = writeNew(built, func(w io.Writer) error { return c.Cat(ctx, uri, 0, -1, w) })
	}
	if err == nil && tree && absent == nil {
		err = os.Rename(dest, filepath.Join(work, "old"))
	}
	if err != nil {
		return Location{}, err
	}
	return Location{Path: dest}, os.Rename(built, dest)
}

// copyTree copies links as links. Unlike os.CopyFS, it takes names that are not UTF-8.
func copyTree(ctx context.Context, from, to string) error {
	return filepath.WalkDir(from, func(path string, d fs.DirEntry, err error) error {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		dest := to + strings.TrimPrefix(path, from)
		switch d.Type() {
		case fs.ModeDir:
			return os.Mkdir(dest, 0o777)
		case fs.ModeSymlink:
			target, err := os.Readlink(path)
			if err != nil {
				return err
			}
			return os.Symlink(target, dest)
		}
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		defer f.Close()
		return writeNew(dest, func(w io.Writer) error {
			_, err := io.Copy(w, f)
			return err
		})
	})
}

func writeNew(path string, fill func(io.Writer) error) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	return errors.Join(fill(f), f.Sync(), f.Close())
}
