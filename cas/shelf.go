package cas

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/internal/fault"
)

// The shelf is where whole files, packs and records lie, each under a key: in
// the home, or in a bucket. Both are listed and read whole through a driver.
// The home's files are written, removed and read by range directly, because a
// rename copies nothing and syncs can be shared.

const (
	// requestsAtOnce is how many requests one operation has in flight to a bucket.
	requestsAtOnce = 16
	// requestTimeout bounds a request that moves no more than a block.
	requestTimeout = time.Minute
)

// blob is an open file of the home, or a key of the bucket. What is absent is
// fs.ErrNotExist, and a bucket that cannot tell is fault.Unavailable.
type blob interface {
	io.ReaderAt
	io.Closer
	Name() string
	Size() (int64, error) // negative for what is no regular file
}

// openKey opens a key of the shelf. With cold set, reads pass the page cache by.
func (s *Store) openKey(key string, cold bool) (blob, error) {
	if s.remote {
		return bucketBlob{s, key}, nil
	}
	return openPath(s.path(key), cold)
}

func openPath(path string, cold bool) (blob, error) {
	f, err := openFile(path, 0)
	if err != nil {
		return nil, err
	}
	return diskBlob{f, cold}, nil
}

type diskBlob struct {
	*os.File
	cold bool
}

func (b diskBlob) ReadAt(p []byte, offset int64) (int, error) {
	if b.cold {
		return disk.ReadUncached(b.File, p, offset)
	}
	return b.File.ReadAt(p, offset)
}

func (b diskBlob) Size() (int64, error) {
	info, err := b.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return -1, err
	}
	return info.Size(), nil
}

type bucketBlob struct {
	s   *Store
	key string
}

func (b bucketBlob) Name() string { return b.s.nameOf(b.key) }

func (b bucketBlob) Close() error { return nil }

func (b bucketBlob) Size() (int64, error) {
	ctx, cancel := context.WithTimeout(b.s.life, requestTimeout)
	defer cancel()
	info, err := b.s.shelf.Stat(ctx, b.key)
	return info.Size, b.explain(err)
}

func (b bucketBlob) ReadAt(p []byte, offset int64) (int, error) {
	ctx, cancel := context.WithTimeout(b.s.life, requestTimeout)
	defer cancel()
	r, err := b.s.shelf.Get(ctx, b.key, offset, int64(len(p)))
	if err != nil {
		return 0, b.explain(err)
	}
	defer r.Close()
	n, _, err := fill(ctx, r, p)
	if err == nil && n < len(p) {
		return n, io.EOF
	}
	return n, b.explain(err)
}

func (b bucketBlob) explain(err error) error {
	switch fault.Of(err) {
	case fault.None:
		return nil
	case fault.NotFound:
		return fs.ErrNotExist
	}
	return fault.Unavailable.Errorf("the store's bucket is out of reach: %w", err)
}

// atEnd tells the end of a file or key from that of a connection to a bucket.
func atEnd(err error) bool { return errors.Is(err, io.EOF) && !errors.Is(err, fault.Unavailable) }

// nameOf returns what a message calls a key.
func (s *Store) nameOf(key string) string {
	if s.remote {
		return s.bucket + "/" + key
	}
	return s.path(key)
}

// each calls fn for the numbers below n, several at once if they wait for a bucket.
func (s *Store) each(n int, fn func(i int) error) error {
	if !s.remote {
		for i := range n {
			if err := fn(i); err != nil {
				return err
			}
		}
		return nil
	}
	g, failed := errgroup.WithContext(context.Background())
	g.SetLimit(requestsAtOnce)
	for i := 0; i < n && failed.Err() == nil; i++ {
		g.Go(func() error { return fn(i) })
	}
	return g.Wait()
}

// tempPath returns an unused name that the next Open clears.
func (s *Store) tempPath() string { return s.path(tmpDir, "work-"+rand.Text()) }

// folders are folders of the home whose entries have changed and are yet to be
// synced. Changes to a bucket add none, so goroutines may share them there.
type folders map[string]bool

func (s *Store) syncFolders(changed folders) error {
	return s.syncs.Sync(slices.Collect(maps.Keys(changed))...)
}

// shelve moves the file at from to a key. In the home it must have been synced.
func (s *Store) shelve(ctx context.Context, from, key string, changed folders) error {
	if !s.remote {
		return s.move(from, s.path(key), changed)
	}
	f, err := openFile(from, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if err := s.shelf.Put(ctx, key, f, info.Size()); err != nil {
		return err
	}
	return os.Remove(from)
}

// unshelve removes a key, if it is there.
func (s *Store) unshelve(key string, changed folders) error {
	if !s.remote {
		return s.remove(s.path(key), changed)
	}
	ctx, cancel := context.WithTimeout(s.life, requestTimeout)
	defer cancel()
	return bucketBlob{s, key}.explain(s.shelf.Delete(ctx, key))
}

// move renames within the home, and makes the folders on the way.
func (s *Store) move(from, to string, changed folders) (err error) {
	for dir := filepath.Dir(to); dir != s.home; dir = filepath.Dir(dir) {
		changed[dir] = true
	}
	// A removal may prune a folder that was just made.
	for range 100 {
		if err = s.prepareMove(from, to); err == nil {
			err = os.Rename(from, to)
		}
		if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrExist) {
			break
		}
	}
	return err
}

// remove takes a file or folder of the home from its name in one step, if it
// is there, and prunes the fan-out above it.
func (s *Store) remove(path string, changed folders) error {
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		trash := s.tempPath()
		if os.Rename(path, trash) != nil {
			trash = path // on a full disk even a new name may not fit
		}
		if err := os.RemoveAll(trash); err != nil {
			return err
		}
	}
	s.prune(path, changed)
	return nil
}

// prune removes the empty folders above a name that is gone.
func (s *Store) prune(path string, changed folders) {
	dir := filepath.Dir(path)
	for ; filepath.Dir(dir) != s.home; dir = filepath.Dir(dir) {
		if err := disk.RemoveFolder(dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	changed[dir] = true
}

func (s *Store) removeOrWarn(path string) {
	if err := os.RemoveAll(path); err != nil {
		s.log.Warn("cannot remove temporary data", "error", err)
	}
}
