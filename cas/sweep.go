package cas

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/kv"
)

const (
	// sweepStep is how many records a sweep drops each time that it takes a lock.
	sweepStep = 256
	// compactAbove is the least garbage in the index that is worth a compaction.
	compactAbove = 1 << 20
)

// sweep deletes a set that is no object, with the bytes that only it uses, and
// returns how many those were. Its pending mark goes last, so that a sweep that
// is cut short is done again.
func (s *Store) sweep(set setID) (freed int64, err error) {
	s.sweeping.Lock()
	defer s.sweeping.Unlock()
	if freed, err = s.sweepCopies(set); err != nil {
		return freed, err
	}
	var inline int64
	dropBlock := func(b *kv.Batch, id cid.Cid, value []byte) error {
		n, err := s.dropBlock(b, set, id, value)
		inline += n
		return err
	}
	dropItem := func(b *kv.Batch, id cid.Cid, value []byte) error {
		it, err := decode[item](value)
		for key := range it.aliases(set, id) {
			b.Delete(key)
		}
		return err
	}
	dropClaim := func(b *kv.Batch, id cid.Cid, _ []byte) error { return s.dropClaim(b, set, id) }
	err = errors.Join(
		s.drain(claimsOf(set), s.write, dropClaim),
		s.drain(itemsOf(set), s.write, dropItem),
		s.drain(blocksOf(set), s.writeBlocks, dropBlock),
	)
	if err == nil {
		err = s.write(func(b *kv.Batch) error { return s.settle(b, set) })
	}
	if err != nil {
		return freed, err
	}
	return freed + inline, s.compactIfDue(inline)
}

func (s *Store) sweepOrWarn(set setID) {
	if _, err := s.sweep(set); err != nil {
		s.log.Warn("cannot free unused data now", "error", err)
	}
}

// writeBlocks is write for changes that rest on the count of a block's references.
func (s *Store) writeBlocks(fn func(*kv.Batch) error) error {
	s.blocks.Lock()
	defer s.blocks.Unlock()
	var b kv.Batch
	if err := fn(&b); err != nil {
		return err
	}
	return s.db.Write(&b)
}

// drain deletes the records under prefix in steps, each along with what drop adds.
func (s *Store) drain(prefix string, write func(func(*kv.Batch) error) error, drop func(*kv.Batch, cid.Cid, []byte) error) error {
	for from := ""; ; {
		page, err := s.db.Page(prefix, from, sweepStep)
		if err != nil || len(page) == 0 {
			return err
		}
		err = write(func(b *kv.Batch) error {
			for _, pair := range page {
				id, err := cidOf(pair.Key)
				if err == nil {
					err = drop(b, id, pair.Value)
				}
				if err != nil {
					return err
				}
				b.Delete(prefix + pair.Key)
			}
			return nil
		})
		if err != nil {
			return err
		}
		from = page[len(page)-1].Key
	}
}

// usedByOthers reports whether a set other than this one has a reference with
// the given value under prefix.
func (s *Store) usedByOthers(prefix string, set setID, value string) (bool, error) {
	for pair, err := range s.db.Scan(prefix) {
		if err != nil || setID(pair.Key) != set && string(pair.Value) == value {
			return true, err
		}
	}
	return false, nil
}

func (s *Store) dropBlock(b *kv.Batch, set setID, id cid.Cid, record []byte) (freed int64, err error) {
	b.Delete(blockUsers(id) + string(set))
	if used, err := s.usedByOthers(blockUsers(id), set, inlineMark); used {
		return 0, err
	}
	// A block that a set has both inline and in a file is recorded as only one
	// of them, so the inline bytes are deleted either way.
	b.Delete(inlineKey(id))
	at, err := decode[location](record)
	if err != nil || !at.inline() {
		return 0, err
	}
	return int64(at.Length), nil
}

// lastClaim returns the copy of id if no set but this one claims it.
func (s *Store) lastClaim(set setID, id cid.Cid) (copyRecord, bool, error) {
	if used, err := s.usedByOthers(claimants(id), set, ""); used {
		return copyRecord{}, false, err
	}
	return get[copyRecord](s.db, copyKey(id))
}

func (s *Store) dropClaim(b *kv.Batch, set setID, id cid.Cid) error {
	b.Delete(claimants(id) + string(set))
	c, last, err := s.lastClaim(set, id)
	if last {
		b.Delete(copyKey(id))
		if !c.Dir && !c.Second {
			b.Delete(takenKey(c.SHA1))
		}
	}
	return err
}

// sweepCopies durably removes the files and folders that only set claims.
func (s *Store) sweepCopies(set setID) (freed int64, err error) {
	dirs := map[string]bool{}
	for pair, err := range s.db.Scan(claimsOf(set)) {
		if err != nil {
			return freed, err
		}
		id, err := cidOf(pair.Key)
		if err != nil {
			return freed, err
		}
		trash, dir, err := s.evictCopy(set, id)
		if err != nil {
			return freed, err
		}
		if trash != "" {
			n, err := disk.Remove(trash)
			if err != nil {
				return freed, err
			}
			freed, dirs[dir] = freed+n, true
		}
	}
	// A folder that was pruned later is covered by the one that it lay in.
	maps.DeleteFunc(dirs, func(dir string, _ bool) bool {
		_, err := os.Lstat(dir)
		return errors.Is(err, fs.ErrNotExist)
	})
	return freed, disk.Sync(slices.Collect(maps.Keys(dirs))...)
}

// evictCopy evicts the copy of id if only set claims it, and prunes the
// fan-out. It returns the deepest folder that is left.
func (s *Store) evictCopy(set setID, id cid.Cid) (trash, dir string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c, last, err := s.lastClaim(set, id)
	if !last {
		return "", "", err
	}
	path := s.pathOf(id, c)
	trash, err = s.evict(path)
	for dir = filepath.Dir(path); filepath.Dir(dir) != s.home; dir = filepath.Dir(dir) {
		if err := os.Remove(dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return trash, dir, err
}

// compactIfDue shrinks the index once a quarter of its inline bytes are
// garbage, which keeps the cost in proportion to what is deleted.
func (s *Store) compactIfDue(deleted int64) error {
	if s.garbage += deleted; s.garbage < compactAbove {
		return nil
	}
	used, err := s.db.Usage(inlinePrefix)
	if err != nil || s.garbage < used/4 {
		return err
	}
	s.garbage = 0
	return s.db.Compact(context.Background(), inlinePrefix)
}
