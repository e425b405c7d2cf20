package cas

import (
	"context"
	"maps"
	"os"
	"path"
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
// while any set claims it. Whoever moves or removes it holds its copyLock.
type copyRecord struct {
	SHA1   SHA1  `cbor:"1,keyasint,omitzero"`
	Second bool  `cbor:"2,keyasint,omitempty"` // another CID had the SHA-1's path
	Dir    bool  `cbor:"3,keyasint,omitempty"`
	Kept   int64 `cbor:"4,keyasint,omitempty"` // bytes on the shelf or in quarantine
	Laid   int64 `cbor:"5,keyasint,omitempty"` // bytes in the home that Collect removes
	Bad    bool  `cbor:"6,keyasint,omitempty"` // it was found damaged
}

// key returns the copy's key on the shelf, which is also its path in the home.
func (c copyRecord) key(id cid.Cid) string {
	switch h := c.SHA1.String(); {
	case c.Dir:
		return path.Join(treesDir, id.String())
	case c.Second:
		return path.Join(cidDir, id.String())
	default:
		return path.Join(sha1Dir, h[:2], h[2:4], h[4:6], h)
	}
}

func copyLock(id cid.Cid) string { return copyKey(id) }

// copyPath returns where in the home the copy of id belongs, or "" if it has none.
func (s *Store) copyPath(id cid.Cid) (string, error) {
	c, ok, err := get[copyRecord](s.db, copyKey(id))
	if !ok {
		return "", err
	}
	return s.path(c.key(id)), nil
}

// amend changes the record of a copy, if it has one, and counts its bytes anew.
func (s *Store) amend(b *kv.Batch, id cid.Cid, change func(*copyRecord)) error {
	c, ok, err := get[copyRecord](s.db, copyKey(id))
	if ok {
		s.counts.Used -= c.Kept + c.Laid
		change(&c)
		s.counts.Used += c.Kept + c.Laid
		b.Put(copyKey(id), codec.Encode(c))
	}
	return err
}

// staged is a whole and verified file or folder under a temporary name.
type staged struct {
	id   cid.Cid
	path string
	size int64
	copy copyRecord
}

// arrival is a staged file on its way into a set, for which the key guard stands.
type arrival struct {
	staged
	set   setID
	guard string
	laid  bool // it goes to the home, and only until Collect
}

// claimAll makes the claims of files durable, which comes before they get their
// final names, so that a crash leaves no file that the index does not know.
func (s *Store) claimAll(files ...arrival) error {
	for _, f := range files {
		err := s.guarded(f.guard, func(b *kv.Batch) error {
			if f.laid {
				b.Put(laidKey(f.id), nil)
			}
			return s.claim(b, f.set, f.id, f.copy)
		})
		if err != nil {
			return err
		}
	}
	return s.db.Sync()
}

// install gives a claimed file its final name. A copy of the same CID is
// replaced, and thereby mended. It fails if the guard has gone away.
func (s *Store) install(ctx context.Context, f arrival, changed folders) error {
	unlock, err := s.busy.lock(ctx, copyLock(f.id))
	if err != nil {
		return err
	}
	defer unlock()
	var c copyRecord
	err = s.guarded(f.guard, func(*kv.Batch) (err error) {
		c, _, err = get[copyRecord](s.db, copyKey(f.id))
		return err
	})
	if err != nil {
		return err
	}
	if f.laid {
		if err := s.move(f.path, s.path(c.key(f.id)), changed); err != nil {
			return err
		}
		return s.write(func(b *kv.Batch) error {
			b.Put(laidKey(f.id), nil)
			return s.amend(b, f.id, func(c *copyRecord) { c.Laid = f.size })
		})
	}
	if err := s.shelve(ctx, f.path, c.key(f.id), changed); err != nil {
		return err
	}
	err = s.write(func(b *kv.Batch) error { return s.amend(b, f.id, func(c *copyRecord) { c.Kept = f.size }) })
	if err != nil || !c.Bad {
		return err
	}
	if err := s.syncFolders(changed); err != nil {
		return err
	}
	return s.acquit(f.id, c)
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

// claim reserves the copy of id for set. If there is no copy, it will lie where
// c says, unless that is another file's place.
func (s *Store) claim(b *kv.Batch, set setID, id cid.Cid, c copyRecord) error {
	addClaim(b, set, id)
	if _, ok, err := s.db.Get(copyKey(id)); ok || err != nil {
		return err
	}
	if !c.Dir && !c.Second {
		var err error
		if _, c.Second, err = s.db.Get(takenKey(c.SHA1)); err != nil {
			return err
		}
		if !c.Second {
			b.Put(takenKey(c.SHA1), id.Bytes())
		}
	}
	s.counts.Used += c.Kept + c.Laid
	b.Put(copyKey(id), codec.Encode(c))
	return nil
}

func addClaim(b *kv.Batch, set setID, id cid.Cid) {
	b.Put(claimsOf(set)+keyOf(id), nil)
	b.Put(claimants(id)+string(set), nil)
}

// inheritClaims keeps the paths that were handed out for a set that is replaced.
func (s *Store) inheritClaims(b *kv.Batch, from, to setID) error {
	for id, err := range s.cidsUnder(claimsOf(from)) {
		if err != nil {
			return err
		}
		addClaim(b, to, id)
	}
	return nil
}

// dropLaid removes the copy of id that Path laid out, if any, and returns its bytes.
func (s *Store) dropLaid(id cid.Cid) (freed int64, err error) {
	defer s.busy.lockAll(copyLock(id))()
	if _, laid, err := s.db.Get(laidKey(id)); !laid {
		return 0, err
	}
	c, ok, err := get[copyRecord](s.db, copyKey(id))
	if !ok {
		return 0, err
	}
	changed := folders{}
	if err := s.remove(s.path(c.key(id)), changed); err != nil {
		return 0, err
	}
	if err := s.syncFolders(changed); err != nil {
		return 0, err
	}
	return c.Laid, s.write(func(b *kv.Batch) error {
		b.Delete(laidKey(id))
		return s.amend(b, id, func(c *copyRecord) { c.Laid = 0 })
	})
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
