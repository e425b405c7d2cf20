package cas

import (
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
	// inlineBelow is the size under which a file of a tree lies in its pack.
	inlineBelow = 64 << 10
	// batchSize is how many bytes are gathered for one write to the index or a pack.
	batchSize = 512 << 10
)

// draft is a set that is being filled and is no object yet. Several goroutines
// may add to it. It ends in commit or discard, or is left for a later fetch.
type draft struct {
	s    *Store
	set  setID
	room *grant
	// found is a file that lies at its final name already. It is claimed only
	// along with the root record, so that no failure can sweep it away.
	found *staged
	// restoring is set in a rebuild, which is among the things that the reserve is for.
	restoring bool

	mu        sync.Mutex
	batch     kv.Batch
	pack      packer
	unwritten map[cid.Cid]bool // the blocks in batch
	packed    map[shortID]bool // the blocks that this attempt has in the pack
	staged    map[cid.Cid]staged
	manifests [][]byte
	grown     chan struct{} // nil unless someone waits for a block
}

// newDraft starts a set. One with a resume name outlives a restart.
func (s *Store) newDraft(resume string) (*draft, error) {
	var set setID
	err := s.write(func(b *kv.Batch) error {
		set = s.counts.Set.next()
		s.counts.Set = set
		b.Put(pendingKey(set), []byte(resume))
		if resume != "" {
			b.Put(resumeKey(resume), []byte(set))
		}
		return nil
	})
	return s.draftOf(set), err
}

func (s *Store) draftOf(set setID) *draft {
	return &draft{
		s: s, set: set, room: &grant{space: s.space}, pack: packer{path: s.tempPath()},
		unwritten: map[cid.Cid]bool{}, packed: map[shortID]bool{}, staged: map[cid.Cid]staged{},
	}
}

// addInline keeps a block in its row. That is for blocks without the bytes of
// files, so that names are resolved from the index alone.
func (d *draft) addInline(id cid.Cid, block []byte) error {
	return d.addBlock(id, location{Length: len(block), CRC: checksum(block), Data: block})
}

// addPacked keeps a block in the set's pack, once.
func (d *draft) addPacked(id cid.Cid, block []byte) error {
	if len(block) == 0 {
		return d.addInline(id, nil)
	}
	at, short := location{Length: len(block), CRC: checksum(block), Packed: true}, shorten(id)
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.packed[short] {
		return nil
	}
	if err := d.room.spend(int64(len(block))); err != nil {
		return err
	}
	d.packed[short], at.Offset = true, d.pack.add(block)
	return d.addLocked(id, at)
}

func (d *draft) addBlock(id cid.Cid, at location) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.addLocked(id, at)
}

func (d *draft) addLocked(id cid.Cid, at location) error {
	key := keyOf(id)
	d.unwritten[id] = true
	d.tellLocked()
	d.batch.Put(blocksOf(d.set)+key, codec.Encode(at))
	d.batch.Put(usersPrefix+key+"/"+string(d.set), nil)
	if d.batch.Size()+d.pack.buffer.Len() < batchSize {
		return nil
	}
	if !d.restoring { // new rows must not take the reserve
		if err := d.room.spend(0); err != nil {
			return err
		}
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
	if err := d.pack.flush(); err != nil {
		return err
	}
	clear(d.unwritten)
	return d.s.db.Write(&d.batch)
}
