package cas

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/kv"
)

// clearCrashed gives up all unfinished work but partial fetches and uploads. It
// reads only the pending marks and the temporary folder, however much the store holds.
func (s *Store) clearCrashed() error {
	entries, err := os.ReadDir(s.path(tmpDir))
	for _, e := range entries {
		path := s.path(tmpDir, e.Name())
		if strings.HasPrefix(e.Name(), fetchPrefix) || strings.HasPrefix(e.Name(), uploadPrefix) && disk.Usage(path) > 0 {
			s.space.setPartial(e.Name(), disk.Usage(path))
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
		if set := setID(pair.Key); scanErr == nil && len(pair.Value) == 0 {
			scanErr = s.write(func(b *kv.Batch) error {
				retire(b, set)
				return s.settle(b, set)
			})
		}
		err = errors.Join(err, scanErr)
	}
	return err
}

// catchUp writes the records and sweeps the sets that a crash, a full disk or
// an outage has left waiting.
func (s *Store) catchUp(ctx context.Context) error {
	// These are listed first, so that the records that gave them up are among those below.
	var retired []setID
	for pair, err := range s.db.Scan(retiredPrefix) {
		if err != nil {
			return err
		}
		retired = append(retired, setID(pair.Key))
	}
	var roots []cid.Cid
	for root, err := range s.cidsUnder(unrecordedPrefix) {
		if err != nil {
			return err
		}
		roots = append(roots, root)
	}
	for step := range slices.Chunk(roots, sweepStep) {
		if err := cmp.Or(ctx.Err(), s.record(step...)); err != nil {
			return err
		}
	}
	for step := range slices.Chunk(retired, sweepStep) {
		if err := cmp.Or(ctx.Err(), s.sweep(step...)); err != nil {
			return err
		}
	}
	return nil
}

// Collect drops the partial fetches that are not in progress, the folders that
// Path laid out and its copies of a bucket's files, and finishes removals that
// were cut short. It returns the bytes freed. It runs beside all other work.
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
	for id, scanErr := range s.cidsUnder(laidPrefix) {
		if scanErr != nil {
			return freed, scanErr
		}
		unlessBusy(layOutLock(id), func() (int64, error) { return s.dropLaid(id) })
	}
	// A record that finds no room now is written later, and is no failure to free space.
	if late := s.catchUp(ctx); !errors.Is(late, ErrFull) {
		err = errors.Join(err, late)
	}
	return freed, cmp.Or(ctx.Err(), err)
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
	if freed, err = disk.Remove(s.path(tmpDir, name)); err != nil {
		return freed, err
	}
	if s.space.setPartial(name, 0); set == "" {
		return freed, nil
	}
	return freed, s.abandon(set)
}
