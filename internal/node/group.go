package node

import (
	"archive/tar"
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/home"
)

// AdmitGroup lets a Unix group read the store in place, or with home.NoGroup,
// no longer. It must come before Run and any request.
func (n *Node) AdmitGroup(g home.Group) error { return n.store.Admit(int(g)) }

// PutArchive is Put for a tree that comes as a tar stream, from a user whose
// files the node cannot read.
func (n *Node) PutArchive(ctx context.Context, on string, archive io.Reader, o client.PutOptions, observe Observer) (file client.File, err error) {
	o.Name = cmp.Or(o.Name, "tree")
	err = n.unpacked(ctx, on, archive, o, func(dir string) (err error) {
		file, err = n.Put(ctx, on, Input{Path: dir}, o, observe)
		return err
	})
	return file, err
}

// PutArchived is PutAll for a tar stream with a folder around each file or
// tree. They are taken in the order of those folders' names.
func (n *Node) PutArchived(ctx context.Context, on string, archive io.Reader, o client.PutOptions, observe Observer) (files []client.File, err error) {
	err = n.unpacked(ctx, on, archive, o, func(dir string) error {
		paths, err := wrappedIn(dir)
		if err == nil {
			files, err = n.PutAll(ctx, on, paths, o, observe)
		}
		return err
	})
	return files, err
}

// wrappedIn returns the one entry of each folder in dir. Neither may be a link:
// a put follows those, and would read what the archive's sender cannot.
func wrappedIn(dir string) (paths []string, _ error) {
	wrappers, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	for _, wrapper := range wrappers {
		var inside []os.DirEntry
		if wrapper.IsDir() {
			if inside, err = os.ReadDir(filepath.Join(dir, wrapper.Name())); err != nil {
				return nil, err
			}
		}
		if len(inside) != 1 || !inside[0].IsDir() && !inside[0].Type().IsRegular() {
			return nil, fault.Invalid.Errorf("the archive's entry %q is not a folder around one file or tree", wrapper.Name())
		}
		paths = append(paths, filepath.Join(dir, wrapper.Name(), inside[0].Name()))
	}
	return paths, nil
}

// unpacked calls put with a folder that has the archive's content until it returns.
func (n *Node) unpacked(ctx context.Context, on string, archive io.Reader, o client.PutOptions, put func(dir string) error) (err error) {
	if _, _, err := n.destination(ctx, on, o); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(n.home.Path("tmp"), "archive-") // the store empties tmp after a crash
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	if err := unpackArchive(tar.NewReader(archive), dir); err != nil {
		return err
	}
	return put(dir)
}

// unpackArchive writes folders, files and symbolic links, and nothing outside dir.
func unpackArchive(archive *tar.Reader, dir string) error {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	for {
		entry, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fault.Invalid.Errorf("the body is not a whole tar archive: %w", err)
		}
		if !filepath.IsLocal(entry.Name) {
			return fault.Invalid.Errorf("the archive's entry %q lies outside its tree", entry.Name)
		}
		if err := unpackEntry(root, entry, archive); err != nil {
			return fault.Invalid.Errorf("cannot unpack %q: %w", entry.Name, err)
		}
	}
}

func unpackEntry(root *os.Root, entry *tar.Header, content io.Reader) error {
	name := filepath.Clean(entry.Name)
	if entry.Typeflag == tar.TypeDir {
		return root.MkdirAll(name, 0o700)
	}
	if err := root.MkdirAll(filepath.Dir(name), 0o700); err != nil {
		return err
	}
	switch entry.Typeflag {
	case tar.TypeSymlink:
		return root.Symlink(entry.Linkname, name)
	case tar.TypeReg:
		f, err := root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		_, err = io.Copy(f, content)
		return errors.Join(err, f.Close())
	}
	return errors.New("a tree holds only folders, files and symbolic links")
}
