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
func (n *Node) PutArchive(ctx context.Context, on string, archive io.Reader, o client.PutOptions, observe Observer) (_ client.File, err error) {
	if !o.Local {
		if _, err := n.member(on); err != nil {
			return client.File{}, err
		}
	}
	dir, err := os.MkdirTemp(n.home.Path("tmp"), "archive-") // the store empties tmp after a crash
	if err != nil {
		return client.File{}, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	if err := unpackArchive(tar.NewReader(archive), dir); err != nil {
		return client.File{}, err
	}
	o.Name = cmp.Or(o.Name, "tree")
	return n.Put(ctx, on, Input{Path: dir}, o, observe)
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
