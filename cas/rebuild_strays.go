package cas

import (
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/fault"
)

// A stray is a file under sha1/ that no record accounts for: a copy that Path
// laid out, or else a file whose record is lost, which becomes the user's own.

// sha1In returns the SHA-1 that a key or path ends in.
func sha1In(key string) (h SHA1, ok bool) {
	raw, err := hex.DecodeString(path.Base(key))
	if err != nil || len(raw) != len(h) {
		return h, false
	}
	return SHA1(raw), true
}

// strayAt returns the SHA-1 of the file at key, if that is a final name that no copy has.
func (rb *rebuilder) strayAt(key string) (SHA1, bool, error) {
	h, ok := sha1In(key)
	if !ok || (copyRecord{SHA1: h}).key(cid.Undef) != key {
		return h, false, nil
	}
	owner, err := rb.ownerOf(h)
	return h, err == nil && !owner.Defined(), err
}

func (rb *rebuilder) keepStrays() error {
	if err := rb.forKeys(sha1Dir, rb.keepStray); err != nil || !rb.remote {
		return err
	}
	for _, dir := range []string{sha1Dir, cidDir} {
		err := filepath.WalkDir(rb.path(dir), func(file string, d fs.DirEntry, err error) error {
			if err != nil || !d.Type().IsRegular() {
				return err
			}
			return rb.keepLocalCopy(file)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// keepStray settles a key of the shelf.
func (rb *rebuilder) keepStray(key string) error {
	name, stray, err := rb.strayAt(key)
	if !stray {
		return err
	}
	body, err := rb.shelf.Get(rb.life, key, 0, -1)
	if err != nil {
		return rb.passOver(key, err)
	}
	h, id, err := rb.identify(body)
	switch {
	case err != nil:
		return rb.passOver(key, err)
	case h.SHA1 != name:
		rb.log.Warn("a file without a record does not match its name", "file", rb.nameOf(key))
		if rb.remote {
			return nil
		}
		if err := disk.RenameNew(rb.path(key), rb.path(quarantineDir, name.String())); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		changed := folders{rb.path(quarantineDir): true}
		rb.prune(rb.path(key), changed)
		return rb.syncFolders(changed)
	}
	c := copyRecord{SHA1: name, Kept: h.Size}
	if root, laidOut, err := rb.laidOutFor(name, &id); err != nil {
		return err
	} else if laidOut && !rb.remote {
		return rb.keepLaid(root, id, c)
	}
	if _, elsewhere, err := rb.db.Get(copyKey(id)); elsewhere || err != nil {
		return err
	}
	d, err := rb.newDraft("")
	if err != nil {
		return err
	}
	d.room.mending, d.found = true, &staged{id: id, copy: c}
	o, err := d.addHashed(h, item{Top: true, Stored: true}, "", nil)
	if err != nil {
		return err
	}
	rb.strays.Add(1)
	return d.commit(rb.life, o, Hold{Reason: Own}, "")
}

// passOver leaves a file of the home that cannot be read where it is. A bucket may only be out of reach.
func (rb *rebuilder) passOver(key string, err error) error {
	if rb.remote && fault.Of(err) != fault.NotFound || saysNothing(err) {
		return err
	}
	rb.log.Warn("cannot read a file without a record: it is left where it lies", "file", rb.nameOf(key), "error", err)
	return nil
}

// identify hashes and closes a file, and returns the CID that a put would give it.
func (rb *rebuilder) identify(file io.ReadCloser) (hashed, cid.Cid, error) {
	defer file.Close()
	h, err := hashStream(rb.life, file, &meter{})
	if err != nil {
		return h, cid.Undef, err
	}
	root, err := unixfs.BuildFile(h.leaves, func(cid.Cid, []byte) error { return nil })
	return h, root.CID, err
}

// laidOutFor returns the object that has the bytes named h as a page, manifest or
// small file. It sets id to the CID under which the object knows them.
func (rb *rebuilder) laidOutFor(h SHA1, id *cid.Cid) (root cid.Cid, ok bool, _ error) {
	place, err := rb.Locate(Name{SHA1: h}, AnyChannel)
	if errors.Is(err, fault.NotFound) || errors.Is(err, fault.Corrupt) {
		return cid.Undef, false, nil
	} else if err != nil {
		return cid.Undef, false, err
	}
	err = rb.inView(place.Root.CID, AnyChannel, func(v view) error {
		it, err := v.item(place.CID)
		if ok = err == nil && !v.root.Damaged && (place.Page || !it.Stored && it.Outside == ""); ok && !place.Page {
			*id = place.CID
		}
		return err
	})
	return place.Root.CID, ok, err
}

// keepLocalCopy settles a file in the home of a store that lies in a bucket.
func (rb *rebuilder) keepLocalCopy(file string) error {
	id, _ := cid.Decode(filepath.Base(file)) // or else it is a SHA-1
	name, ok := sha1In(filepath.Base(file))
	var err error
	if ok {
		id, err = rb.ownerOf(name)
	}
	if err != nil || !ok && !id.Defined() {
		return err
	}
	if !id.Defined() {
		f, err := os.Open(file)
		if err != nil {
			return err
		}
		var h hashed
		if h, id, err = rb.identify(f); err != nil {
			return err
		}
		if root, laidOut, err := rb.laidOutFor(name, &id); err != nil {
			return err
		} else if laidOut {
			return rb.keepLaid(root, id, copyRecord{SHA1: name, Laid: h.Size})
		}
		rb.log.Warn("a file in the home is not in the bucket: put it to keep it", "file", file)
		return nil
	}
	return rb.write(func(b *kv.Batch) error {
		if _, known, err := rb.db.Get(copyKey(id)); !known {
			return err
		}
		b.Put(laidKey(id), nil)
		return rb.amend(b, id, func(c *copyRecord) { c.Laid = disk.Usage(file) })
	})
}
