package cas

import (
	"errors"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/kv"
)

// sweepStep is how many objects or copies are dropped in one step,
// and so share its syncs.
const sweepStep = 1024

// retire marks a set for sweeping.
func retire(b *kv.Batch, set setID) {
	b.Delete(liveKey(set))
	b.Put(retiredKey(set), nil)
}

// abandon retires and sweeps a set that never became an object.
func (s *Store) abandon(set setID) error {
	err := s.write(func(b *kv.Batch) error {
		retire(b, set)
		return s.settle(b, set)
	})
	if err != nil {
		return err
	}
	return s.sweep(set)
}

// stake is the claim of a set on a copy.
type stake struct {
	set setID
	id  cid.Cid
}

// sweep deletes retired sets, with the bytes that only they use. Their marks go
// last, so that a sweep that is cut short is done again. Sweeps run beside each
// other and beside writes: they lock only the copies that they are removing.
func (s *Store) sweep(sets ...setID) error {
	if err := s.dropPacks(sets); err != nil {
		return err
	}
	var step []stake
	for _, set := range sets {
		for id, err := range s.cidsUnder(claimsOf(set)) {
			if step = append(step, stake{set, id}); err == nil && len(step) == sweepStep {
				step, err = nil, s.dropClaims(step)
			}
			if err != nil {
				return err
			}
		}
	}
	if err := s.dropClaims(step); err != nil {
		return err
	}
	var b kv.Batch
	for _, set := range sets {
		if err := s.dropRows(&b, set); err != nil {
			return err
		}
		b.Delete(retiredKey(set))
	}
	return s.db.Write(&b)
}

func (s *Store) sweepOrWarn(sets ...setID) {
	if err := s.sweep(sets...); err != nil {
		s.log.Warn("cannot free unused data now", "error", err)
	}
}

// dropPacks durably removes the packs of sets.
func (s *Store) dropPacks(sets []setID) error {
	var packed []setID
	for _, set := range sets {
		if _, ok, err := s.db.Get(packKey(set)); err != nil {
			return err
		} else if ok {
			packed = append(packed, set)
		}
	}
	changed := folders{}
	err := s.each(len(packed), func(i int) error { return s.unshelve(packName(packed[i]), changed) })
	if err == nil {
		err = s.syncFolders(changed)
	}
	for i := 0; err == nil && i < len(packed); i++ {
		err = s.write(func(b *kv.Batch) error { return s.countPack(b, packed[i], 0) })
	}
	return err
}

// dropClaims deletes claims, after durably removing each copy that has no other.
func (s *Store) dropClaims(stakes []stake) error {
	locks := make([]string, len(stakes))
	for i, st := range stakes {
		locks[i] = copyLock(st.id)
	}
	defer s.busy.lockAll(locks...)()
	var last []stake
	var copies []copyRecord
	for _, st := range stakes {
		err := s.write(func(b *kv.Batch) error {
			c, isLast, err := s.lastClaim(st)
			if isLast {
				last, copies = append(last, st), append(copies, c)
			} else {
				st.drop(b)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	changed := folders{}
	for i, c := range copies {
		if err := s.removeFromHome(last[i].id, c, changed); err != nil {
			return err
		}
	}
	err := s.each(len(last), func(i int) error {
		if !s.remote || copies[i].Dir {
			return nil
		}
		return s.unshelve(copies[i].key(last[i].id), nil)
	})
	if err == nil {
		err = s.syncFolders(changed)
	}
	for i := 0; err == nil && i < len(last); i++ {
		err = s.write(func(b *kv.Batch) error { return s.forgetCopy(b, last[i]) })
	}
	return err
}

func (st stake) drop(b *kv.Batch) {
	b.Delete(claimsOf(st.set) + keyOf(st.id))
	b.Delete(claimants(st.id) + string(st.set))
}

// lastClaim returns the copy if st is the only claim on it.
func (s *Store) lastClaim(st stake) (copyRecord, bool, error) {
	page, err := s.db.Page(claimants(st.id), "", 2)
	if err != nil || len(page) != 1 || setID(page[0].Key) != st.set {
		return copyRecord{}, false, err
	}
	return get[copyRecord](s.db, copyKey(st.id))
}

func (s *Store) removeFromHome(id cid.Cid, c copyRecord, changed folders) error {
	err := s.remove(s.path(c.key(id)), changed)
	if c.Bad {
		err = errors.Join(err, s.remove(s.quarantinePath(id, c), changed))
	}
	return err
}

// forgetCopy drops the claim on a copy that is removed. Its record stays for a
// set that has claimed it since, and is waiting to install it again.
func (s *Store) forgetCopy(b *kv.Batch, st stake) error {
	c, last, err := s.lastClaim(st)
	if err == nil {
		err = s.amend(b, st.id, func(c *copyRecord) { c.Kept, c.Laid, c.Bad = 0, 0, false })
	}
	if st.drop(b); last {
		b.Delete(copyKey(st.id))
		b.Delete(laidKey(st.id))
		if !c.Dir && !c.Second {
			b.Delete(takenKey(c.SHA1))
		}
	}
	return err
}

// dropRows adds the deletion of a set's blocks, items and flaws to b, which it
// writes whenever it is full.
func (s *Store) dropRows(b *kv.Batch, set setID) error {
	for _, prefix := range []string{flawsOf(set), itemsOf(set), blocksOf(set)} {
		for pair, err := range s.db.Scan(prefix) {
			if err != nil {
				return err
			}
			switch b.Delete(prefix + pair.Key); prefix {
			case blocksOf(set):
				b.Delete(usersPrefix + pair.Key + "/" + string(set))
			case itemsOf(set):
				it, err := decode[item](pair.Value)
				if err != nil {
					return err
				}
				for key := range it.aliases(set, cid.Undef) {
					b.Delete(key)
				}
			}
			if b.Size() >= batchSize {
				if err := s.db.Write(b); err != nil {
					return err
				}
			}
		}
	}
	return nil
}
