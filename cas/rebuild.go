package cas

import (
	"context"
	"iter"
	"os"
	"path"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/fault"
)

// rebuildNews is how often a rebuild says how far it is.
const rebuildNews = 10 * time.Second

// rebuilder fills an index from the shelf. Each step skips what the index has,
// so a rebuild that is cut short goes on at the next start. It removes nothing
// for being absent from a listing.
type rebuilder struct {
	*Store
	seconds  map[cid.Cid]bool // the files under cid/
	announce func()

	restored, strays atomic.Int64
}

// rebuild reads no file that has a record. A new store is the rebuild of an empty one.
func (s *Store) rebuild() error {
	rb := &rebuilder{Store: s, seconds: map[cid.Cid]bool{}}
	announced := false
	rb.announce = sync.OnceFunc(func() {
		announced = true
		s.log.Warn("rebuilding the index from the store's files", "from", s.nameOf(recordsDir))
	})
	for _, step := range []func() error{
		rb.findSeconds,
		func() error { return rb.forKeys(recordsDir, rb.restoreRecord) },
		rb.restorePacks, rb.restoreQuarantine, rb.keepTrees, rb.keepStrays,
	} {
		if err := step(); err != nil {
			return fault.Of(err).Errorf("rebuild its index: %w\nthe next start goes on with it", s.space.explain(err))
		}
	}
	err := s.update(func(b *kv.Batch) error {
		b.Put(versionKey, []byte(formatVersion))
		return nil
	})
	if err == nil && announced {
		s.log.Warn("rebuilt the index", "objects", rb.restored.Load(), "kept_without_record", rb.strays.Load())
	}
	return err
}

// forKeys calls fn for the keys in a folder of the shelf, several at once.
func (rb *rebuilder) forKeys(dir string, fn func(key string) error) error {
	return crew(rb.life, func(ctx context.Context, assign func(func() error) error) error {
		told := time.Now()
		for info, err := range rb.shelf.List(ctx, dir+"/") {
			if err != nil {
				return err
			}
			if rb.announce(); time.Since(told) > rebuildNews {
				rb.log.Warn("still rebuilding the index", "objects", rb.restored.Load())
				told = time.Now()
			}
			if err := assign(func() error { return fn(info.Key) }); err != nil {
				return err
			}
		}
		return nil
	})
}

func (rb *rebuilder) findSeconds() error {
	quarantined, err := os.ReadDir(rb.path(quarantineDir))
	if err != nil {
		return err
	}
	note := func(name string) {
		if id, err := cid.Decode(name); err == nil {
			rb.seconds[id] = true
		}
	}
	for _, e := range quarantined {
		note(e.Name())
	}
	for info, err := range rb.shelf.List(rb.life, cidDir+"/") {
		if err != nil {
			return err
		}
		note(path.Base(info.Key))
	}
	return nil
}

func (rb *rebuilder) restoreRecord(key string) error {
	if id, err := cid.Decode(path.Base(key)); err == nil {
		if _, done, err := rb.db.Get(rootKey(id)); done || err != nil {
			rb.restored.Add(1)
			return err
		}
	}
	record, err := rb.readRecord(key)
	if isLost(err) { // one failure may be the moment's
		record, err = rb.readRecord(key)
	}
	if isLost(err) {
		rb.log.Warn("cannot read a record: its files are kept as the user's own", "record", rb.nameOf(key), "error", err)
		return nil
	} else if err != nil {
		return err
	}
	rb.restored.Add(1)
	if record.Root.Pack > 0 {
		return rb.restore(*record.Root, rb.tableOf(record.Root.Set))
	}
	return rb.restore(*record.Root, func(yield func(sheet, error) bool) { yield(record, nil) })
}

// tableOf yields the table in the pack of a set.
func (s *Store) tableOf(set setID) iter.Seq2[sheet, error] {
	return func(yield func(sheet, error) bool) {
		pack, err := s.openKey(packName(set), true)
		if err != nil {
			yield(sheet{}, err)
			return
		}
		defer pack.Close()
		readTable(pack)(yield)
	}
}

// restore indexes an object, with its root record last. If its table is torn,
// the object has what could be read, and is damaged.
func (rb *rebuilder) restore(r rootRecord, table iter.Seq2[sheet, error]) error {
	d := rb.draftOf(r.Set)
	d.restoring = true
	var torn error
	for sh, err := range table {
		if isLost(err) {
			torn = fault.Corrupt.Errorf("cannot read %q: %w", rb.nameOf(packName(r.Set)), cause(err))
			break
		}
		for i := 0; err == nil && i < len(sh.Rows); i++ {
			err = rb.restoreRow(d, sh.Rows[i])
		}
		if err != nil {
			return err
		}
	}
	if err := d.flush(); err != nil {
		return err
	}
	return rb.write(func(b *kv.Batch) error {
		rb.counts.Set = max(rb.counts.Set, r.Set)
		b.Put(liveKey(r.Set), []byte(keyOf(r.Object.CID)))
		if torn != nil {
			rb.flag(b, &r, cid.Undef, torn)
		}
		rb.indexRoot(b, r)
		return rb.countPack(b, r.Set, r.Pack)
	})
}

func (rb *rebuilder) restoreRow(d *draft, r row) error {
	id := r.CID.Cid
	if !r.Item {
		at, err := decode[location](r.Value)
		if err != nil {
			return err
		}
		return d.addBlock(id, at)
	}
	it, err := decode[item](r.Value)
	if err != nil {
		return err
	}
	if d.addItem(id, it); it.Stored {
		err = rb.write(func(b *kv.Batch) error {
			return rb.claim(b, d.set, id, copyRecord{SHA1: it.SHA1, Second: rb.seconds[id], Kept: it.Size})
		})
	}
	if err == nil && d.batch.Size() >= batchSize {
		err = d.flush()
	}
	return err
}

// restorePacks keeps the objects that have a pack and no record as the user's own.
func (rb *rebuilder) restorePacks() error {
	for info, err := range rb.shelf.List(rb.life, packsDir+"/") {
		if err != nil {
			return err
		}
		set := setID(path.Base(info.Key))
		if !set.valid() {
			continue
		}
		_, known, err := rb.db.Get(packKey(set))
		if err == nil && !known {
			rb.announce()
			err = rb.restorePack(set, info.Size)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (rb *rebuilder) restorePack(set setID, size int64) error {
	err := rb.write(func(*kv.Batch) error {
		rb.counts.Set = max(rb.counts.Set, set)
		return nil
	})
	var head sheet
	if err == nil {
		for head, err = range rb.tableOf(set) {
			break
		}
	}
	if isLost(err) || err == nil && (head.Root == nil || head.Root.Set != set || len(head.Root.Holds) == 0) {
		rb.log.Warn("a pack has no record and cannot be read: it is left where it lies", "pack", rb.nameOf(packName(set)))
		return nil
	} else if err != nil {
		return err
	}
	r := *head.Root
	switch other, exists, err := get[rootRecord](rb.db, rootKey(r.Object.CID)); {
	case err != nil || exists && (other.Damaged || other.Linked != ""):
		return err
	case exists: // the object has another set, which is whole
		return rb.write(func(b *kv.Batch) error {
			retire(b, set)
			return rb.countPack(b, set, size)
		})
	}
	own := Hold{Reason: Own, Label: r.Holds[0].Label}
	if r.Linked != "" {
		own.Reason = Shared
	}
	r.Holds, r.Pack = []Hold{own}, size
	rb.strays.Add(1)
	// The mark comes first, so that the object never lacks both it and a record.
	err = rb.write(func(b *kv.Batch) error {
		rb.markUnrecorded(b, r.Object.CID)
		return nil
	})
	if err != nil {
		return err
	}
	return rb.restore(r, rb.tableOf(set))
}

// restoreQuarantine marks the objects that have a file in quarantine as damaged.
func (rb *rebuilder) restoreQuarantine() error {
	entries, err := os.ReadDir(rb.path(quarantineDir))
	if err != nil {
		return err
	}
	for _, e := range entries {
		id, _ := cid.Decode(e.Name()) // or else it is a SHA-1
		if h, ok := sha1In(e.Name()); ok {
			if id, err = rb.ownerOf(h); err != nil {
				return err
			}
		}
		if id.Defined() {
			err = rb.condemn(id, fault.Corrupt.Errorf("%q is in quarantine", rb.path(quarantineDir, e.Name())))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// ownerOf returns the file that has the path of a SHA-1, or cid.Undef.
func (s *Store) ownerOf(h SHA1) (cid.Cid, error) {
	raw, taken, err := s.db.Get(takenKey(h))
	if !taken {
		return cid.Undef, err
	}
	return cid.Cast(raw)
}

// keepTrees gives the laid-out folders back to their objects. Any other may be
// all that is left of its files, and stays.
func (rb *rebuilder) keepTrees() error {
	entries, err := os.ReadDir(rb.path(treesDir))
	if err != nil {
		return err
	}
	for _, e := range entries {
		id, err := cid.Decode(e.Name())
		if err != nil {
			continue
		}
		place, err := rb.Locate(Name{CID: id}, AnyChannel)
		if err != nil {
			rb.log.Warn("a laid-out folder belongs to no object: it is left where it lies", "folder", rb.path(treesDir, e.Name()))
			continue
		}
		if err := rb.keepLaid(place.Root.CID, id, copyRecord{Dir: true, Laid: disk.Usage(rb.path(treesDir, e.Name()))}); err != nil {
			return err
		}
	}
	return nil
}

// keepLaid gives the object root the claim on a copy that Path laid out for it.
func (rb *rebuilder) keepLaid(root, id cid.Cid, c copyRecord) error {
	return rb.write(func(b *kv.Batch) error {
		r, err := rb.root(root, AnyChannel)
		if err != nil {
			return err
		}
		if c.Kept == 0 && (c.Dir || rb.remote) {
			b.Put(laidKey(id), nil)
		}
		return rb.claim(b, r.Set, id, c)
	})
}
