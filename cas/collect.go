package cas

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/kv"
)

// clearCrashed removes all unfinished work but partial fetches. It reads only
// the pending marks and the temporary folder, however much the store holds.
func (s *Store) clearCrashed() error {
	entries, err := os.ReadDir(s.path(tmpDir))
	for _, e := range entries {
		path := s.path(tmpDir, e.Name())
		if strings.HasPrefix(e.Name(), fetchPrefix) {
			continue
		}
		// A note leads to an export's temporary folder, which has the same name.
		if target, linkErr := os.Readlink(path); linkErr == nil &&
			strings.HasPrefix(e.Name(), exportPrefix) && filepath.Base(target) == e.Name() {
			s.removeOrWarn(target)
		}
		err = errors.Join(err, os.RemoveAll(path))
	}
	for pair, scanErr := range s.db.Scan(pendingPrefix) {
		if scanErr == nil && len(pair.Value) == 0 {
			_, scanErr = s.sweep(setID(pair.Key))
		}
		err = errors.Join(err, scanErr)
	}
	return err
}

// Collect drops the partial fetches that are not in progress and the folders
// that Path laid out, and returns the bytes freed.
func (s *Store) Collect(ctx context.Context) (freed int64, err error) {
	partial := map[string]bool{}
	for pair, err := range s.db.Scan(pendingPrefix) {
		if err != nil {
			return 0, err
		}
		partial[string(pair.Value)] = true
	}
	temporary, err := os.ReadDir(s.path(tmpDir))
	if err != nil {
		return 0, err
	}
	for _, e := range temporary {
		partial[e.Name()] = true
	}
	trees, err := os.ReadDir(s.path(treesDir))
	if err != nil {
		return 0, err
	}
	unlessBusy := func(key string, drop func() (int64, error)) {
		if unlock, _ := s.busy.try(key); unlock != nil {
			defer unlock()
			if ctx.Err() == nil {
				n, dropErr := drop()
				freed, err = freed+n, errors.Join(err, dropErr)
			}
		}
	}
	for name := range partial {
		if strings.HasPrefix(name, fetchPrefix) {
			unlessBusy(fetchLock(name), func() (int64, error) { return s.dropPartial(name) })
		}
	}
	for _, e := range trees {
		path := s.path(treesDir, e.Name())
		unlessBusy(path, func() (int64, error) { return s.drop(path) })
	}
	if err != nil || ctx.Err() != nil {
		return freed, errors.Join(err, ctx.Err())
	}
	return freed, s.db.Compact(ctx, inlinePrefix)
}

// partialSet returns the set of the partial fetch with that name, or "".
func (s *Store) partialSet(name string) (setID, error) {
	set, _, err := s.db.Get(resumeKey(name))
	return setID(set), err
}

// settle removes the pending mark of a set, and the way to resume it.
func (s *Store) settle(b *kv.Batch, set setID) error {
	name, _, err := s.db.Get(pendingKey(set))
	if len(name) > 0 {
		b.Delete(resumeKey(string(name)))
	}
	b.Delete(pendingKey(set))
	return err
}

// dropPartial removes a partial fetch. The caller holds its lock.
func (s *Store) dropPartial(name string) (freed int64, err error) {
	set, err := s.partialSet(name)
	if err != nil {
		return 0, err
	}
	if freed, err = disk.Remove(s.path(tmpDir, name)); err != nil || set == "" {
		return freed, err
	}
	n, err := s.sweep(set)
	return freed + n, err
}
