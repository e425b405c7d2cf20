package cas

import (
	"errors"
	"io/fs"
	"iter"
	"os"
	"path"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/kv"
)

// A damaged file of the home moves to quarantine/, where no program takes it for
// the real one and its good blocks are still read. Only names change: a file
// that was adopted by a hard link is never written to. In a bucket it stays put.

func (s *Store) quarantinePath(id cid.Cid, c copyRecord) string {
	return s.path(quarantineDir, path.Base(c.key(id)))
}

// openCopy opens a stored file, at its final name or in quarantine.
func (s *Store) openCopy(id cid.Cid, c copyRecord, cold bool) (blob, error) {
	f, err := s.openKey(c.key(id), cold)
	if errors.Is(err, fs.ErrNotExist) {
		if f, err := openPath(s.quarantinePath(id, c), cold); !errors.Is(err, fs.ErrNotExist) {
			return f, err
		}
	}
	return f, err
}

// dependents yields the sets whose bytes lie in the copy of id. Others that
// claim it have only had it laid out.
func (s *Store) dependents(id cid.Cid) iter.Seq2[setID, error] {
	return func(yield func(setID, error) bool) {
		for pair, err := range s.db.Scan(claimants(id)) {
			var it item
			if err == nil {
				it, _, err = get[item](s.db, itemsOf(setID(pair.Key))+keyOf(id))
			}
			if (it.Stored || err != nil) && !yield(setID(pair.Key), err) {
				return
			}
		}
	}
}

// condemn durably marks a file and every object that has it as damaged, and
// then moves it to quarantine. The caller holds its lock.
func (s *Store) condemn(id cid.Cid, flaw error) error {
	c, ok, err := get[copyRecord](s.db, copyKey(id))
	if !ok {
		return err
	}
	news := !c.Bad
	if news {
		if err := s.write(func(b *kv.Batch) error { return s.amend(b, id, func(c *copyRecord) { c.Bad = true }) }); err != nil {
			return err
		}
	}
	for set, err := range s.dependents(id) {
		flagged := false
		if err == nil {
			flagged, err = s.addFlaw(set, id, flaw)
		}
		if err != nil {
			return err
		}
		news = news || flagged
	}
	if news {
		if err := s.announceDamage(); err != nil {
			return err
		}
	}
	final := s.path(c.key(id))
	if _, err := os.Lstat(final); s.remote || errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	// A file there already is an older copy, if a crash came in the middle of mending.
	changed := folders{}
	if err := s.move(final, s.quarantinePath(id, c), changed); err != nil {
		return err
	}
	s.prune(final, changed)
	return s.syncFolders(changed)
}

// dropFoldersWith removes the laid-out folders that may have a hard link to a damaged file.
func (s *Store) dropFoldersWith(file cid.Cid) error {
	if s.remote {
		return nil
	}
	for id, err := range s.cidsUnder(laidPrefix) {
		for set, scanErr := range s.dependents(file) {
			if err = errors.Join(err, scanErr); err != nil {
				break
			}
			var has bool
			if _, has, err = s.db.Get(claimsOf(set) + keyOf(id)); has {
				_, err = s.dropLaid(id)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// pardon gives a condemned file that has proved whole its final name back. The
// caller holds its lock.
func (s *Store) pardon(id cid.Cid, c copyRecord) error {
	if _, err := os.Lstat(s.path(c.key(id))); !s.remote && errors.Is(err, fs.ErrNotExist) {
		changed := folders{}
		if err := errors.Join(s.move(s.quarantinePath(id, c), s.path(c.key(id)), changed), s.syncFolders(changed)); err != nil {
			return err
		}
	}
	return s.acquit(id, c)
}

// acquit forgets the damage of a file that now lies whole and durable at its
// final name. The caller holds its lock.
func (s *Store) acquit(id cid.Cid, c copyRecord) error {
	changed := folders{}
	if err := errors.Join(s.remove(s.quarantinePath(id, c), changed), s.syncFolders(changed)); err != nil {
		return err
	}
	for set, err := range s.dependents(id) {
		if err == nil {
			err = s.clearFlaw(set, id)
		}
		if err != nil {
			return err
		}
	}
	return s.update(func(b *kv.Batch) error { return s.amend(b, id, func(c *copyRecord) { c.Bad = false }) })
}
