package cas

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// A file of freshAbove bytes or more is not read back by Path within
	// freshFor of being verified and written, if its stamp is the same.
	freshAbove = 64 << 20
	freshFor   = 5 * time.Second
)

// copyRecord says where the one copy of a file or folder lies. The copy stays
// while any set claims it.
type copyRecord struct {
	SHA1   SHA1 `cbor:"1,keyasint,omitzero"`
	Second bool `cbor:"2,keyasint,omitempty"` // another CID had the SHA-1's path
	Dir    bool `cbor:"3,keyasint,omitempty"`
}

func (s *Store) pathOf(id cid.Cid, c copyRecord) string {
	switch h := c.SHA1.String(); {
	case c.Dir:
		return s.path(treesDir, id.String())
	case c.Second:
		return s.path(cidDir, id.String())
	default:
		return s.path(sha1Dir, h[:2], h[2:4], h[4:6], h)
	}
}

// copyPath returns where the copy of id lies, or "" if it has none.
func (s *Store) copyPath(id cid.Cid) (string, error) {
	c, ok, err := get[copyRecord](s.db, copyKey(id))
	if !ok {
		return "", err
	}
	return s.pathOf(id, c), nil
}

// Present is a quick look, by name and size, for the files of an object in the
// store. One that is gone or cut short is fault.Corrupt.
func (s *Store) Present(root cid.Cid) error {
	return s.inView(root, AnyChannel, func(v view) error {
		for pair, err := range s.db.Scan(claimsOf(v.root.Set)) {
			if err != nil {
				return err
			}
			id, err := cidOf(pair.Key)
			if err != nil {
				return err
			}
			it, err := v.item(id)
			if err != nil || !it.Stored {
				continue // a copy that was only laid out
			}
			path, err := v.storedPath(id)
			if err != nil {
				return err
			}
			if info, err := os.Stat(path); err != nil || info.Size() != it.Size {
				return fault.Corrupt.Errorf("%q is missing or has another size: %s", path, v.remedy())
			}
		}
		return nil
	})
}

// tempPath returns an unused name that the next Open clears.
func (s *Store) tempPath() string { return s.path(tmpDir, "work-"+rand.Text()) }

// staged is a whole and verified file or folder under a temporary name.
type staged struct {
	id   cid.Cid
	path string
	copy copyRecord
}

// arrival is a staged file on its way into a set, for which the key guard stands.
type arrival struct {
	staged
	set   setID
	guard string
}

// install gives synced files their final names, durably. The claims are durable
// first, so a crash leaves no file that the index does not know. A copy of the
// same CID is replaced, and thereby mended. It fails if a guard goes away.
func (s *Store) install(files ...arrival) error {
	if len(files) == 0 {
		return nil
	}
	finals := make([]string, len(files))
	for i, f := range files {
		err := s.guarded(f.guard, func(b *kv.Batch) (err error) {
			finals[i], err = s.claim(b, f.set, f.id, f.copy)
			return err
		})
		if err != nil {
			return err
		}
	}
	if err := s.db.Sync(); err != nil {
		return err
	}
	dirs := map[string]bool{}
	for i, f := range files {
		if err := s.moveTo(f.guard, f.path, finals[i]); err != nil {
			return err
		}
		for dir := filepath.Dir(finals[i]); dir != s.home; dir = filepath.Dir(dir) {
			dirs[dir] = true
		}
	}
	return disk.Sync(slices.Collect(maps.Keys(dirs))...)
}

func (s *Store) moveTo(guard, from, to string) error {
	// Freeing a large file is slow. While it is open, that waits until after the lock.
	if old, err := openFile(to, 0); err == nil {
		defer old.Close()
	}
	return s.guarded(guard, func(*kv.Batch) error {
		if err := s.prepareMove(from, to); err != nil {
			return err
		}
		return os.Rename(from, to)
	})
}

// guarded is write, provided that the key guard exists.
func (s *Store) guarded(guard string, fn func(*kv.Batch) error) error {
	return s.write(func(b *kv.Batch) error {
		_, ok, err := s.db.Get(guard)
		if err != nil {
			return err
		}
		if !ok {
			return fault.NotFound.Errorf("the object was removed meanwhile")
		}
		return fn(b)
	})
}

// claim reserves the copy of id for set and returns its path. If there is no
// copy, it will lie where c says, unless that is another file's place.
func (s *Store) claim(b *kv.Batch, set setID, id cid.Cid, c copyRecord) (string, error) {
	addClaim(b, set, id)
	if path, err := s.copyPath(id); path != "" || err != nil {
		return path, err
	}
	if !c.Dir {
		var err error
		if _, c.Second, err = s.db.Get(takenKey(c.SHA1)); err != nil {
			return "", err
		}
		if !c.Second {
			b.Put(takenKey(c.SHA1), id.Bytes())
		}
	}
	b.Put(copyKey(id), codec.Encode(c))
	return s.pathOf(id, c), nil
}

func addClaim(b *kv.Batch, set setID, id cid.Cid) {
	b.Put(claimsOf(set)+keyOf(id), nil)
	b.Put(claimants(id)+string(set), nil)
}

// inheritClaims keeps the paths that were handed out for a set that is replaced.
func (s *Store) inheritClaims(b *kv.Batch, from, to setID) error {
	for pair, err := range s.db.Scan(claimsOf(from)) {
		if err != nil {
			return err
		}
		id, err := cidOf(pair.Key)
		if err != nil {
			return err
		}
		addClaim(b, to, id)
	}
	return nil
}

// evict takes path, if it exists, from its final name in one step. The caller
// holds the store's lock, and removes the returned path once it does not.
func (s *Store) evict(path string) (trash string, err error) {
	trash = s.tempPath()
	if err := os.Rename(path, trash); err != nil && !errors.Is(err, fs.ErrNotExist) {
		// On a full disk even a new name may not fit.
		return trash, os.RemoveAll(path)
	}
	return trash, nil
}

// drop removes a final name and all under it, and returns the bytes freed.
func (s *Store) drop(path string) (int64, error) {
	s.mu.Lock()
	trash, err := s.evict(path)
	s.mu.Unlock()
	if err != nil {
		return 0, err
	}
	return disk.Remove(trash)
}

func (s *Store) removeOrWarn(path string) {
	if err := os.RemoveAll(path); err != nil {
		s.log.Warn("cannot remove temporary data", "error", err)
	}
}

type freshCopy struct {
	stamp disk.Stamp
	at    time.Time
}

// noteFresh remembers that the file o was just verified and written.
func (s *Store) noteFresh(o Object) {
	if o.Size < freshAbove {
		return
	}
	path, _ := s.copyPath(o.CID) // without a path there is nothing to note
	info, err := os.Stat(path)
	if err != nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.fresh, func(_ cid.Cid, f freshCopy) bool { return time.Since(f.at) > freshFor })
	s.fresh[o.CID] = freshCopy{disk.StampOf(info), time.Now()}
}

func (s *Store) isFresh(id cid.Cid, path string) bool {
	s.mu.Lock()
	f, ok := s.fresh[id]
	s.mu.Unlock()
	if !ok || time.Since(f.at) > freshFor {
		return false
	}
	info, err := os.Stat(path)
	return err == nil && disk.StampOf(info) == f.stamp
}
