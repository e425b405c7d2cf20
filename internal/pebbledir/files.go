package pebbledir

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/surety-store/surety/internal/room"
)

// compaction is Pebble's category for the output of a merge.
const compaction vfs.DiskWriteCategory = "pebble-compaction"

// fileSystem is the disk as Pebble sees it. Pebble ends the process if it cannot
// write its log or manifest, so writes wait for room instead of failing.
type fileSystem struct {
	vfs.FS
	reserve   *room.Reserve
	inventory inventory
	checked   bool // the folder was locked, and passed the inventory
}

func (s *fileSystem) Unwrap() vfs.FS { return s.FS }

func (s *fileSystem) urgently(write func() error) error {
	return s.reserve.Do(context.Background(), room.Urgent, write)
}

// Lock is Pebble's first call and the lock's Close its last, so the inventory
// is open just as long.
func (s *fileSystem) Lock(name string) (lock io.Closer, err error) {
	err = s.urgently(func() (err error) {
		lock, err = s.FS.Lock(name)
		return err
	})
	if err != nil {
		return nil, err
	}
	if err := s.urgently(s.inventory.open); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	s.checked = true
	return closers{s.inventory.file, lock}, nil
}

type closers [2]io.Closer

func (c closers) Close() error { return errors.Join(c[0].Close(), c[1].Close()) }

func (s *fileSystem) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return s.create(name, name, category, func() (vfs.File, error) { return s.FS.Create(name, category) })
}

func (s *fileSystem) ReuseForWrite(old, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return s.create(old, name, category, func() (vfs.File, error) { return s.FS.ReuseForWrite(old, name, category) })
}

func (s *fileSystem) create(replaced, name string, category vfs.DiskWriteCategory, open func() (vfs.File, error)) (vfs.File, error) {
	f := &file{on: s, name: filepath.Base(name), merged: category == compaction}
	err := s.forget(replaced)
	if err == nil {
		err = s.urgently(func() (err error) {
			f.File, err = open()
			return err
		})
	}
	if err != nil {
		return nil, err
	}
	if manifestMarker.matches(f.name) || formatMarker.matches(f.name) { // Pebble syncs only their folder
		if err := f.Sync(); err != nil {
			return nil, errors.Join(err, f.Close())
		}
	}
	return f, nil
}

func (s *fileSystem) forget(name string) error {
	return s.urgently(func() error { return s.inventory.forget(filepath.Base(name)) })
}

func (s *fileSystem) Remove(name string) error {
	if err := s.forget(name); err != nil {
		return err
	}
	return s.FS.Remove(name)
}

func (s *fileSystem) Rename(old, name string) error {
	return s.urgently(func() error { return s.FS.Rename(old, name) })
}

// file is written from front to back, by one goroutine at a time.
type file struct {
	vfs.File
	on      *fileSystem
	name    string
	merged  bool
	written int64
}

// mergePatience is how long a merge waits for room. Then it fails, which frees
// what it has written, and Pebble begins it again.
const mergePatience = time.Second

func (f *file) Write(p []byte) (int, error) {
	ctx, share := context.Background(), room.Urgent
	if f.merged {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, mergePatience)
		defer cancel()
		share = room.Background
	}
	n, err := f.on.reserve.Write(ctx, share, f.File.Write, p)
	f.written += int64(n)
	return n, err
}

// Preallocate is only for speed, and so takes nothing from the reserve.
func (f *file) Preallocate(offset, length int64) error {
	if f.on.reserve.Admit(length) == nil {
		return f.File.Preallocate(offset, length)
	}
	return nil
}

func (f *file) Sync() error     { return f.synced(f.File.Sync()) }
func (f *file) SyncData() error { return f.synced(f.File.SyncData()) }

func (f *file) synced(err error) error {
	if err != nil {
		return err
	}
	return f.on.urgently(func() error { return f.on.inventory.note(f.name, f.written) })
}
