// Package disk is what the store needs from the file system beyond package
// os: early write-back, syncing in bulk, careful renames and change stamps.
package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"
)

// manyFiles is the number past which syncing the whole file system beats syncing each.
const manyFiles = 64

// Sync makes the given files and folders durable. They lie on one file system.
func Sync(paths ...string) error { return syncAll(paths, false) }

func syncAll(paths []string, mayBeGone bool) error {
	for i := 0; len(paths) > manyFiles && i < len(paths); i++ {
		if err := syncFileSystem(paths[i]); errors.Is(err, errors.ErrUnsupported) {
			break
		} else if !mayBeGone || !gone(err) {
			return err
		}
	}
	var g errgroup.Group
	g.SetLimit(8) // syncs that overlap share a commit of the journal
	for _, path := range paths {
		g.Go(func() error {
			f, err := os.Open(path)
			if mayBeGone && gone(err) {
				return nil
			} else if err != nil {
				return err
			}
			return errors.Join(f.Sync(), f.Close())
		})
	}
	return g.Wait()
}

// SyncTree makes dir and everything in it durable. It has about that many entries.
func SyncTree(dir string, entries int) error {
	if entries > manyFiles {
		if err := syncFileSystem(dir); !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	var paths []string
	err := filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.Type()&fs.ModeSymlink == 0 {
			paths = append(paths, path)
		}
		return err
	})
	if err != nil {
		return err
	}
	return Sync(paths...)
}

// RenameNew renames from to a name that must not exist, or fails with fs.ErrExist.
func RenameNew(from, to string) error {
	if err := renameExclusive(from, to); !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	// A hard link never replaces. For a folder, os.Rename itself refuses.
	if info, err := os.Lstat(from); err == nil && info.Mode().IsRegular() && os.Link(from, to) == nil {
		return os.Remove(from)
	}
	if _, err := os.Lstat(to); err == nil {
		return &os.LinkError{Op: "rename", Old: from, New: to, Err: fs.ErrExist}
	}
	return os.Rename(from, to)
}

// Swap gives each of two paths the other's content. Where the system cannot do
// that in one step, a crash can leave the content of to at the path spare.
func Swap(from, to, spare string) error {
	if err := exchange(from, to); !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	if err := os.Rename(to, spare); err != nil {
		return err
	}
	if err := os.Rename(from, to); err != nil {
		return errors.Join(err, os.Rename(spare, to))
	}
	return os.Rename(spare, from)
}

// Stamp differs whenever a file's bytes may have changed.
type Stamp struct {
	Size     int64  `cbor:"1,keyasint"`
	Modified int64  `cbor:"2,keyasint"`
	Changed  int64  `cbor:"3,keyasint"`
	Inode    uint64 `cbor:"4,keyasint"`
}

// StampOf returns the stamp of the file that info describes.
func StampOf(info fs.FileInfo) Stamp {
	d := detailsOf(info)
	return Stamp{info.Size(), info.ModTime().UnixNano(), d.changed, d.inode}
}

// details are the parts of a file's status that not every system has.
type details struct {
	changed int64
	inode   uint64
	linked  bool // the file has another name
}

// Usage returns the bytes of the files under path that have no other name, as far as they can be read.
func Usage(path string) (size int64) {
	_ = filepath.WalkDir(path, func(_ string, d fs.DirEntry, err error) error {
		if err == nil && d.Type().IsRegular() {
			if info, err := d.Info(); err == nil && !detailsOf(info).linked {
				size += info.Size()
			}
		}
		return nil
	})
	return size
}

// Remove deletes path and all in it, and returns the bytes that this frees.
func Remove(path string) (freed int64, err error) {
	freed = Usage(path)
	return freed, os.RemoveAll(path)
}
