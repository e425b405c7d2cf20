package cas

import (
	"context"
	"iter"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/fault"
)

// Damaged yields the objects that are known to be damaged, without reading the others.
func (s *Store) Damaged() iter.Seq2[cid.Cid, error] {
	return s.cidsUnder(damagedPrefix)
}

// WatchDamage returns a channel that is signalled after an object has become
// damaged, until ctx ends. Signals that are not taken merge into one.
func (s *Store) WatchDamage(ctx context.Context) <-chan struct{} {
	signal := make(chan struct{}, 1)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watchers[signal] = true
	context.AfterFunc(ctx, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.watchers, signal)
	})
	return signal
}

// ownFlaw stands, among the flaws of a set, for one in its pack or its rows.
const ownFlaw = "-"

func flawKey(set setID, file cid.Cid) string {
	if !file.Defined() {
		return flawsOf(set) + ownFlaw
	}
	return flawsOf(set) + keyOf(file)
}

// flag notes that the object r suffers from a flaw in a file, or in its own pack
// or rows for cid.Undef. The caller holds the store's lock, and writes r.
func (s *Store) flag(b *kv.Batch, r *rootRecord, file cid.Cid, flaw error) {
	if !r.Damaged {
		s.log.Warn("an object is damaged", "cid", r.Object.CID, "error", flaw)
	}
	r.Damaged = true
	b.Put(flawKey(r.Set, file), nil)
	b.Put(damagedKey(r.Object.CID), nil)
}

// addFlaw flags a set if it is an object, and reports whether that is news.
func (s *Store) addFlaw(set setID, file cid.Cid, flaw error) (news bool, err error) {
	err = s.write(func(b *kv.Batch) error {
		if _, known, err := s.db.Get(flawKey(set, file)); known || err != nil {
			return err
		}
		r, live, err := s.rootOfSet(set, AnyChannel)
		if news = live; live {
			s.flag(b, &r, file, flaw)
			s.indexRoot(b, r)
		}
		return err
	})
	return news, err
}

// clearFlaw undoes addFlaw. An object is sound again when its last flaw goes.
func (s *Store) clearFlaw(set setID, file cid.Cid) error {
	return s.write(func(b *kv.Batch) error {
		if _, known, err := s.db.Get(flawKey(set, file)); !known {
			return err
		}
		b.Delete(flawKey(set, file))
		flaws, err := s.db.Page(flawsOf(set), "", 2)
		if err != nil || len(flaws) > 1 {
			return err
		}
		r, live, err := s.rootOfSet(set, AnyChannel)
		if live {
			r.Damaged = false
			s.indexRoot(b, r)
			b.Delete(damagedKey(r.Object.CID))
		}
		return err
	})
}

// announceDamage makes new flaws durable and tells the watchers.
func (s *Store) announceDamage() error {
	err := s.db.Sync()
	s.mu.Lock()
	defer s.mu.Unlock()
	for signal := range s.watchers {
		select {
		case signal <- struct{}{}:
		default:
		}
	}
	return err
}

// blame marks the object for a flaw in its own pack or rows.
func (v view) blame(flaw error) {
	news, err := v.s.addFlaw(v.root.Set, cid.Undef, flaw)
	if news && err == nil {
		err = v.s.announceDamage()
	}
	if err != nil {
		v.s.log.Warn("cannot mark an object as damaged", "error", err)
	}
}

// reading runs read, which reads the stored file id, or the pack for cid.Undef.
// What fails twice in a row is damage, and is dealt with before reading returns.
func (v view) reading(id cid.Cid, read func() error) error {
	err := read()
	if fault.Of(err) != fault.Corrupt || !v.root.Object.CID.Defined() {
		return err
	}
	if !id.Defined() {
		if err = read(); fault.Of(err) == fault.Corrupt {
			v.blame(err)
		}
		return err
	}
	// Under the lock, the file that is read is the one that is moved, and not one that mended it.
	unlock := v.s.busy.lockAll(copyLock(id))
	if err = read(); fault.Of(err) != fault.Corrupt {
		unlock()
		return err
	}
	_, live, failure := v.s.db.Get(liveKey(v.root.Set))
	if live {
		failure = v.s.condemn(id, err)
	}
	if unlock(); live && failure == nil {
		failure = v.s.dropFoldersWith(id)
	}
	if failure != nil {
		v.s.log.Warn("cannot put a damaged file in quarantine", "error", failure)
	}
	return err
}
