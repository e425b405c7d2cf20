package cas

import (
	"cmp"
	"context"
	"errors"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/codec"
)

// sharedSyncBelow is the most bytes that are synced along with those of other
// writes. More would keep them waiting.
const sharedSyncBelow = 4 << 20

// finished is a draft that is ready to become an object. The bytes lie outside
// the store if linked is set.
type finished struct {
	*draft
	object Object
	hold   Hold
	linked string
}

// commit makes the draft the object o, durably, or discards it.
func (d *draft) commit(ctx context.Context, o Object, h Hold, linked string) error {
	if d.s.groups(o) {
		return d.s.commitInGroup(finished{d, o, h, linked})
	}
	return d.s.commitAll(ctx, []finished{{d, o, h, linked}})
}

// commitAll makes each draft its object, with the syncs that one would take.
// On an error, the drafts that are no objects yet are discarded.
func (s *Store) commitAll(ctx context.Context, drafts []finished) error {
	if len(drafts) == 0 {
		return nil
	}
	records, err := s.installDrafts(ctx, drafts)
	if err != nil {
		discardAll(drafts)
		return err
	}
	var roots []cid.Cid
	var dead []setID
	for i, f := range drafts {
		f.room.release()
		err := s.write(func(b *kv.Batch) error {
			set, err := f.publish(b, records[i], f.hold)
			if set != "" {
				dead = append(dead, set)
			}
			return err
		})
		if err != nil {
			discardAll(drafts[i:])
			return err
		}
		roots = append(roots, f.object.CID)
	}
	if err := s.record(roots...); err != nil {
		return err
	}
	for _, f := range drafts {
		if _, stored := f.staged[f.object.CID]; stored {
			s.noteFresh(f.object)
		}
	}
	if len(dead) > 0 {
		s.sweepOrWarn(dead...)
	}
	return nil
}

// installDrafts writes the drafts' rows, puts their files and packs on the
// shelf, durably, and returns their root records.
func (s *Store) installDrafts(ctx context.Context, drafts []finished) ([]rootRecord, error) {
	var (
		records []rootRecord
		files   []arrival
		packs   []*draft
		paths   []string
		size    int64
	)
	for _, f := range drafts {
		r := rootRecord{Object: f.object, Set: f.set, Since: f.set, Holds: []Hold{f.hold}, Linked: f.linked}
		err := cmp.Or(f.addManifests(), f.flush())
		if err == nil {
			err = f.finishPack(&r)
		}
		if err == nil && r.Pack > 0 {
			packs, paths, size = append(packs, f.draft), append(paths, f.pack.path), size+r.Pack
			err = s.write(func(b *kv.Batch) error { return s.countPack(b, f.set, r.Pack) })
		}
		if err != nil {
			return nil, err
		}
		for _, file := range f.staged {
			files = append(files, arrival{staged: file, set: f.set, guard: pendingKey(f.set)})
			paths, size = append(paths, file.path), size+file.size
		}
		records = append(records, r)
	}
	if len(paths) == 0 {
		return records, nil
	}
	var err error
	switch {
	case s.remote: // the bucket makes them durable
	case size < sharedSyncBelow:
		err = s.syncs.Sync(paths...)
	default:
		err = disk.Sync(paths...)
	}
	if err == nil {
		err = s.claimAll(files...)
	}
	if err != nil {
		return nil, err
	}
	// The packs come last: a rebuild takes a pack for a whole object.
	changed := folders{}
	err = s.each(len(files), func(i int) error { return s.install(ctx, files[i], changed) })
	if err == nil {
		err = s.each(len(packs), func(i int) error { return s.shelve(ctx, packs[i].pack.path, packName(packs[i].set), changed) })
	}
	return records, errors.Join(err, s.syncFolders(changed))
}

// countPack notes that set has a pack of that size, or none.
func (s *Store) countPack(b *kv.Batch, set setID, size int64) error {
	old, _, err := get[int64](s.db, packKey(set))
	if s.counts.Used += size - old; size == 0 {
		b.Delete(packKey(set))
	} else {
		b.Put(packKey(set), codec.Encode(size))
	}
	return err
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
	if f := d.found; f != nil {
		if err := d.s.claim(b, d.set, f.id, f.copy); err != nil {
			return "", err
		}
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
	d.s.putRoot(b, r)
	return dead, nil
}

// discard drops all that the draft has gathered.
func (d *draft) discard() {
	for _, f := range d.staged {
		d.s.removeOrWarn(f.path)
	}
	d.s.removeOrWarn(d.pack.path)
	d.room.release()
	if err := d.s.abandon(d.set); err != nil {
		d.s.log.Warn("cannot free unused data now", "error", err)
	}
}
