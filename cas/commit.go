package cas

import (
	"cmp"
	"maps"
	"slices"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/codec"
)

// commit makes the draft the object o, durably, or discards it. The bytes lie
// outside the store if linked is set.
func (d *draft) commit(o Object, h Hold, linked string) error {
	files := slices.Collect(maps.Values(d.staged))
	paths := make([]string, len(files))
	for i, f := range files {
		paths[i] = f.path
	}
	err := cmp.Or(d.addManifests(), d.flush(), disk.Sync(paths...))
	if err == nil {
		err = d.s.install(d.set, pendingKey(d.set), files)
	}
	var dead setID
	if err == nil {
		err = d.s.write(func(b *kv.Batch) (err error) {
			dead, err = d.publish(b, rootRecord{Object: o, Set: d.set, Since: d.set, Linked: linked}, h)
			return err
		})
	}
	if err != nil {
		d.discard()
		return err
	}
	if err := d.s.db.Sync(); err != nil {
		return err
	}
	if _, stored := d.staged[o.CID]; stored {
		d.s.noteFresh(o)
	}
	if dead != "" {
		d.s.sweepOrWarn(dead)
	}
	return nil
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
