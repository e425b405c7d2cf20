package cas

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"os"
	"slices"
	"sync"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/codec"
)

const (
	// inlineBelow is the size under which a file of a tree lies in the index.
	inlineBelow = 64 << 10
	// batchSize is how many bytes of records are gathered for one write to the index.
	batchSize = 512 << 10
	// inlineMark is the value of a reference to a block that lies in the index.
	inlineMark = "d"
)

// draft is a set that is being filled and is no object yet. Several goroutines
// may add to it. It ends in commit or discard, or is left for a later fetch.
type draft struct {
	s   *Store
	set setID

	mu        sync.Mutex
	batch     kv.Batch
	unwritten map[cid.Cid]bool // the blocks in batch
	staged    map[cid.Cid]staged
	manifests [][]byte
}

// newDraft starts a set. One with a resume name outlives a restart.
func (s *Store) newDraft(resume string) (*draft, error) {
	var set setID
	err := s.write(func(b *kv.Batch) error {
		set = s.lastSet.next()
		s.lastSet = set
		b.Put(lastSetKey, []byte(set))
		b.Put(pendingKey(set), []byte(resume))
		if resume != "" {
			b.Put(resumeKey(resume), []byte(set))
		}
		return nil
	})
	return s.draftOf(set), err
}

func (s *Store) draftOf(set setID) *draft {
	return &draft{s: s, set: set, unwritten: map[cid.Cid]bool{}, staged: map[cid.Cid]staged{}}
}

// addInline keeps a copy of a block in the index. It writes the bytes even if
// they are there, which mends them and cannot race with a sweep.
func (d *draft) addInline(id cid.Cid, block []byte) error {
	return d.addBlock(id, location{Length: len(block), CRC: checksum(block)}, bytes.Clone(block))
}

func (d *draft) addBlock(id cid.Cid, at location, inline []byte) error {
	key, record, user := blocksOf(d.set)+keyOf(id), codec.Encode(at), blockUsers(id)+string(d.set)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.unwritten[id] = true
	d.batch.Put(key, record)
	if at.inline() {
		d.batch.Put(user, []byte(inlineMark))
		d.batch.Put(inlineKey(id), inline)
	} else {
		d.batch.Put(user, nil)
	}
	if d.batch.Size() < batchSize {
		return nil
	}
	if err := d.s.needRoom(batchSize); err != nil {
		return err
	}
	return d.flushLocked()
}

// addItem records something that has a name, after its blocks.
func (d *draft) addItem(id cid.Cid, it item) {
	key, record := itemsOf(d.set)+keyOf(id), codec.Encode(it)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.batch.Put(key, record)
	for key, a := range it.aliases(d.set, id) {
		d.batch.Put(key, codec.Encode(a))
	}
}

// addFile records a file whose blocks were added.
func (d *draft) addFile(root unixfs.Link, it item) (Object, error) {
	o := Object{CID: root.CID, SHA1: it.SHA1, Size: it.Size, DAGSize: root.DAGSize}
	if len(it.Pages) > 0 {
		text := it.manifest()
		manifest, err := buildInline(text, func(cid.Cid, []byte) error { return nil })
		if err != nil {
			return Object{}, err
		}
		o.Manifest, it.Manifest = sha1.Sum(text), wireCID{manifest.CID}
		d.mu.Lock()
		d.manifests = append(d.manifests, text)
		d.mu.Unlock()
	}
	d.addItem(root.CID, it)
	return o, nil
}

// addManifests comes after all files, since a tree may also have a manifest as
// a file, and the records of the two must not mix.
func (d *draft) addManifests() error {
	for _, text := range d.manifests {
		manifest, err := buildInline(text, d.addInline)
		if err != nil {
			return err
		}
		d.addItem(manifest.CID, item{Size: manifest.Size, SHA1: sha1.Sum(text)})
	}
	return nil
}

// buildInline emits every block of a file that is in memory and not empty.
func buildInline(data []byte, emit unixfs.Emit) (unixfs.Link, error) {
	var leaves []unixfs.Link
	for block := range slices.Chunk(data, unixfs.LeafSize) {
		leaf := unixfs.Leaf(sha256.Sum256(block), int64(len(block)))
		if err := emit(leaf.CID, block); err != nil {
			return unixfs.Link{}, err
		}
		leaves = append(leaves, leaf)
	}
	return unixfs.BuildFile(leaves, emit)
}

// stage takes over a finished file, to give it its final name at the commit.
func (d *draft) stage(f staged) error {
	d.mu.Lock()
	other, repeated := d.staged[f.id]
	d.staged[f.id] = f
	d.mu.Unlock()
	if repeated && other.path != f.path {
		return os.Remove(other.path)
	}
	return nil
}

// reveal sees to it that the index has the block id, if it was added.
func (d *draft) reveal(id cid.Cid) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.unwritten[id] {
		return nil
	}
	return d.flushLocked()
}

func (d *draft) flush() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.flushLocked()
}

func (d *draft) flushLocked() error {
	d.s.blocks.RLock()
	defer d.s.blocks.RUnlock()
	clear(d.unwritten)
	return d.s.db.Write(&d.batch)
}
