// Package mutable keeps kachery's mutables: pairs of JSON values that never
// leave this machine.
package mutable

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/kachery/canon"
	"github.com/surety-store/surety/internal/room"
)

// The limits, in bytes of JSON. kachery's daemon took about 100 kB for both together.
const (
	MaxKey   = 128 << 10
	MaxValue = 4 << 20
)

// header is the first line of a pair's file. The key and the value follow, a line each.
const header = "surety mutable 1\n"

// Store is a folder with one file for each pair. Every change is a single step
// of the file system, so any number of Stores may use one folder at once.
type Store struct{ dir string }

// Open returns the store in dir, which is made when it is first written to.
func Open(dir string) *Store { return &Store{dir} }

// locate returns the canonical form of a key, and the path of its file.
func (s *Store) locate(key []byte) (canonical []byte, path string, err error) {
	if len(key) > MaxKey {
		return nil, "", fault.Invalid.Errorf("the key has %d bytes, over the limit of %d", len(key), MaxKey)
	}
	if canonical, err = canon.JSON(key); err != nil {
		return nil, "", fmt.Errorf("the key: %w", err)
	}
	if string(canonical) == "null" {
		return nil, "", fault.Invalid.Errorf("the key cannot be null")
	}
	sum := sha256.Sum256(canonical)
	return canonical, filepath.Join(s.dir, hex.EncodeToString(sum[:])), nil
}

// Set gives key a value, durably. Without update, a key that has one keeps it.
// The value loses its white space and nothing else, so large integers last.
func (s *Store) Set(key, value []byte, update bool) (set bool, err error) {
	key, path, err := s.locate(key)
	if err != nil {
		return false, err
	}
	if len(value) > MaxValue {
		return false, fault.Invalid.Errorf("the value has %d bytes, over the limit of %d\nstore it as a file, and keep its URI here", len(value), MaxValue)
	}
	var compact bytes.Buffer
	if err := json.Compact(&compact, value); err != nil {
		return false, fault.Invalid.Errorf("the value is not JSON: %w", err)
	}
	if compact.String() == "null" {
		return false, fault.Invalid.Errorf("the value cannot be null\ndelete the key instead")
	}
	if err := durable.MkdirAll(s.dir, 0o700); err != nil {
		return false, err
	}
	if err := room.For(s.dir).Admit(int64(len(key) + len(value))); err != nil {
		return false, err
	}
	data := fmt.Appendf(nil, "%s%s\n%s\n", header, key, compact.Bytes())
	if !update {
		return create(path, data)
	}
	err = durable.WriteFile(path, data, 0o600)
	return err == nil, err
}

// create writes a file whole, unless it exists.
func create(path string, data []byte) (created bool, err error) {
	if _, err := os.Lstat(path); err == nil {
		return false, nil
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".writing-*")
	if err != nil {
		return false, err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		err = os.Link(f.Name(), path) // unlike a rename, it never replaces
	}
	if created = err == nil; errors.Is(err, fs.ErrExist) {
		err = nil
	}
	return created, errors.Join(err, os.Remove(f.Name()), durable.SyncDir(filepath.Dir(path)))
}

// Get returns the value of key.
func (s *Store) Get(key []byte) (value []byte, found bool, err error) {
	key, path, err := s.locate(key)
	if err != nil {
		return nil, false, err
	}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, false, nil
	} else if err != nil {
		return nil, false, err
	}
	value, ok := bytes.CutPrefix(data, fmt.Appendf(nil, "%s%s\n", header, key))
	if !ok || !json.Valid(value) {
		return nil, false, fault.Corrupt.Errorf("%s is damaged, or of a newer format\nset its key again, or upgrade Surety", path)
	}
	return bytes.TrimSpace(value), true, nil
}

// Delete removes key, durably.
func (s *Store) Delete(key []byte) (found bool, err error) {
	_, path, err := s.locate(key)
	if err != nil {
		return false, err
	}
	if err := os.Remove(path); errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	return true, durable.SyncDir(s.dir)
}
