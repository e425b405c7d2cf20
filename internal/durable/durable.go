// Package durable writes files so that they survive a power cut.
package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/surety-store/surety/internal/room"
)

// WriteFile replaces path with data in one step: after a crash the file holds
// either all of the old bytes or all of the new. On a full disk it draws on the
// home's reserve, so a caller with new content asks room's Admit first.
func WriteFile(path string, data []byte, perm fs.FileMode) error {
	return room.For(filepath.Dir(path)).Try(room.Urgent, func() error { return writeFile(path, data, perm) })
}

func writeFile(path string, data []byte, perm fs.FileMode) error {
	dir := filepath.Dir(path)
	f, err := os.CreateTemp(dir, ".writing-*")
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Chmod(perm), f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return SyncDir(dir)
}

// MkdirAll is os.MkdirAll that also syncs the entry of each folder it makes.
func MkdirAll(dir string, perm fs.FileMode) error {
	if info, err := os.Stat(dir); err == nil && info.IsDir() {
		return nil
	}
	parent := filepath.Dir(dir)
	if parent != dir {
		if err := MkdirAll(parent, perm); err != nil {
			return err
		}
	}
	if err := room.For(parent).Try(room.Urgent, func() error { return os.MkdirAll(dir, perm) }); err != nil {
		return err
	}
	return SyncDir(parent)
}

// SyncDir makes the entries of dir durable.
func SyncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
