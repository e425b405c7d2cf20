package cas

import (
	"errors"
	"iter"
	"slices"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

func (h Hold) validate() error {
	if h.Reason < Own || h.Reason > Cached || h.Channel == AnyChannel {
		return fault.Invalid.Errorf("a hold needs one channel and a reason, not %q and %d", h.Channel, h.Reason)
	}
	return nil
}

func (h Hold) same(other Hold) bool { return h.Channel == other.Channel && h.Reason == other.Reason }

// add adds h, or gives the same hold h's label if it has one.
func (r *rootRecord) add(h Hold) {
	if i := slices.IndexFunc(r.Holds, h.same); i < 0 {
		r.Holds = append(r.Holds, h)
	} else if h.Label != "" {
		r.Holds[i] = h
	}
}

func (r rootRecord) held() Held { return Held{r.Object, r.Holds, r.Linked, r.Damaged} }

// root returns the record of an object that channel may see, or fault.NotFound.
func (s *Store) root(id cid.Cid, channel string) (rootRecord, error) {
	if !id.Defined() {
		return rootRecord{}, fault.NotFound.Errorf("no CID was given")
	}
	r, ok, err := get[rootRecord](s.db, rootKey(id))
	if err == nil && (!ok || !r.visible(channel)) {
		return rootRecord{}, fault.NotFound.Errorf("%s is not in the store", id)
	}
	return r, err
}

// rootOfSet reports false unless set is an object that channel may see.
func (s *Store) rootOfSet(set setID, channel string) (rootRecord, bool, error) {
	key, ok, err := s.db.Get(liveKey(set))
	if err != nil || !ok {
		return rootRecord{}, false, err
	}
	r, ok, err := get[rootRecord](s.db, rootPrefix+string(key))
	return r, ok && r.visible(channel), err
}

// Stat returns an object with its holds, or fault.NotFound.
func (s *Store) Stat(root cid.Cid) (Held, error) {
	r, err := s.root(root, AnyChannel)
	return r.held(), err
}

// List yields every object. The caller may change the store meanwhile.
func (s *Store) List() iter.Seq2[Held, error] {
	return func(yield func(Held, error) bool) {
		for pair, err := range s.db.Scan(rootPrefix) {
			var r rootRecord
			if err == nil {
				r, err = decode[rootRecord](pair.Value)
			}
			if !yield(r.held(), err) {
				return
			}
		}
	}
}

// Pages returns the SHA-1 of each page of a file, and none for a small file or a tree.
func (s *Store) Pages(root cid.Cid) (pages []SHA1, err error) {
	err = s.inView(root, AnyChannel, func(v view) error {
		it, err := v.item(root)
		pages = it.Pages
		return err
	})
	return pages, err
}

// AddHold durably adds a hold. The error is fault.NotFound if the object is
// not here, or if its bytes lie only outside and the reason is not Shared.
func (s *Store) AddHold(root cid.Cid, h Hold) error {
	if err := h.validate(); err != nil {
		return err
	}
	err := s.write(func(b *kv.Batch) error {
		r, err := s.root(root, AnyChannel)
		if err != nil {
			return err
		}
		if r.Linked != "" && h.Reason != Shared {
			return fault.NotFound.Errorf("%s is only shared from %q, and not in the store: put it", root, r.Linked)
		}
		before := slices.Clone(r.Holds)
		if r.add(h); !slices.Equal(r.Holds, before) {
			s.putRoot(b, r)
		}
		return nil
	})
	if err != nil {
		return s.space.explain(err)
	}
	return s.record(root)
}

// Release durably removes a hold, if it is there. With the last hold go all
// the object's bytes that no other object uses. It works on a full disk.
func (s *Store) Release(root cid.Cid, h Hold) error { return s.ReleaseAll([]cid.Cid{root}, h) }

// ReleaseAll is Release for many objects, which share their syncs. After an
// error some of them may be released.
func (s *Store) ReleaseAll(roots []cid.Cid, h Hold) error {
	for step := range slices.Chunk(roots, sweepStep) {
		var dead []setID
		for _, root := range step {
			err := s.write(func(b *kv.Batch) error {
				set, err := s.dropHold(b, root, h)
				if set != "" {
					dead = append(dead, set)
				}
				return err
			})
			if err != nil {
				return err
			}
		}
		// A record that finds no room is written later.
		if err := s.record(step...); err != nil && !errors.Is(err, errNoRoomForRecord) {
			return err
		}
		if err := s.sweep(dead...); err != nil {
			return err
		}
	}
	return nil
}

// dropHold returns the object's set if this was its last hold.
func (s *Store) dropHold(b *kv.Batch, root cid.Cid, h Hold) (dead setID, _ error) {
	r, ok, err := get[rootRecord](s.db, rootKey(root))
	if !ok || !slices.ContainsFunc(r.Holds, h.same) {
		return "", err
	}
	if r.Holds = slices.DeleteFunc(r.Holds, h.same); len(r.Holds) > 0 {
		s.putRoot(b, r)
		return "", nil
	}
	b.Delete(rootKey(root))
	b.Delete(damagedKey(root))
	s.markUnrecorded(b, root)
	retire(b, r.Set)
	return r.Set, nil
}

// write runs fn under the store's lock and applies its writes, along with its
// changes to the counts.
func (s *Store) write(fn func(*kv.Batch) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var b kv.Batch
	before := s.counts
	err := fn(&b)
	if s.counts != before {
		b.Put(countsKey, codec.Encode(s.counts))
	}
	if err == nil && b.Size() > 0 {
		err = s.db.Write(&b)
	}
	if err != nil {
		s.counts = before
	} else if s.counts.Used != before.Used {
		s.space.setStored(s.counts.Used)
	}
	return err
}

// update is write, made durable.
func (s *Store) update(fn func(*kv.Batch) error) error {
	if err := s.write(fn); err != nil {
		return err
	}
	return s.db.Sync()
}
