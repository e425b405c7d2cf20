package cas

import (
	"cmp"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/codec"
)

// finished is a draft that is ready to become an object. The bytes lie outside
// the store if linked is set.
type finished struct {
	*draft
	object Object
	hold   Hold
	linked string
}

// commit makes the draft the object o, durably, or discards it.
func (d *draft) commit(o Object, h Hold, linked string) error {
	return d.s.commitAll([]finished{{d, o, h, linked}})
}

// commitAll makes each draft its object, with the syncs that one would take.
// On an error, the drafts that are no objects yet are discarded.
func (s *Store) commitAll(drafts []finished) error {
	if len(drafts) == 0 {
		return nil
	}
	if err := s.installDrafts(drafts); err != nil {
		discardAll(drafts)
		return err
	}
	dead := make([]setID, len(drafts))
	for i, f := range drafts {
		err := s.write(func(b *kv.Batch) (err error) {
			dead[i], err = f.publish(b, rootRecord{Object: f.object, Set: f.set, Since: f.set, Linked: f.linked}, f.hold)
			return err
		})
		if err != nil {
			discardAll(drafts[i:])
			return err
		}
	}
	if err := s.db.Sync(); err != nil {
		return err
	}
	for i, f := range drafts {
		if _, stored := f.staged[f.object.CID]; stored {
			s.noteFresh(f.object)
		}
		if dead[i] != "" {
			s.sweepOrWarn(dead[i])
		}
	}
	return nil
}

// installDrafts writes the drafts' records, and syncs and installs their files.
func (s *Store) installDrafts(drafts []finished) error {
	var files []arrival
	var paths []string
	for _, f := range drafts {
		if err := cmp.Or(f.addManifests(), f.flush()); err != nil {
			return err
		}
		for _, file := range f.staged {
			files, paths = append(files, arrival{file, f.set, pendingKey(f.set)}), append(paths, file.path)
		}
	}
	if err := disk.Sync(paths...); err != nil {
		return err
	}
	return s.install(files...)
}

func discardAll(drafts []finished) {
	for _, f := range drafts {
		f.discard()
	}
}

// publish writes the root record and returns the set that this makes needless,
// if any. A new set replaces an old one, except that bytes in the store never
// give way to bytes outside.
func (d *draft) publish(b *kv.Batch, r rootRecord, h Hold) (dead setID, err error) {
	id := r.Object.CID
	old, exists, err := get[rootRecord](d.s.db, rootKey(id))
	if err != nil {
		return "", err
	}
	if err := d.s.settle(b, d.set); err != nil {
		return "", err
	}
	b.Put(liveKey(d.set), []byte(keyOf(id)))
	switch {
	case exists && old.Linked == "" && r.Linked != "":
		r, dead = old, d.set
	case exists:
		r.Since, r.Holds, dead = old.Since, old.Holds, old.Set
		d.s.replaced++
		b.Delete(damagedKey(id))
		if err := d.s.inheritClaims(b, old.Set, d.set); err != nil {
			return "", err
		}
	}
	if dead != "" {
		retire(b, dead)
	}
	r.add(h)
	b.Put(rootKey(id), codec.Encode(r))
	return dead, nil
}

// discard drops all that the draft has gathered.
func (d *draft) discard() {
	for _, f := range d.staged {
		d.s.removeOrWarn(f.path)
	}
	d.s.sweepOrWarn(d.set)
}
