package cas

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/unixfs"
)

// maxWrapping is the most that a leaf may have beside the file's bytes for
// those to be stored only in the file.
const maxWrapping = 256

// maxRecent is how many blocks of a file are remembered, so that one that the
// file repeats is not indexed again each time.
const maxRecent = 1024

func (f *fetch) stagingPath(file cid.Cid) string { return filepath.Join(f.dir, file.String()) }

// fileFetch receives the blocks of one file in order.
type fileFetch struct {
	*fetch
	id      cid.Cid
	get     asker
	pipe    pipeline // with no out for a file that lies in the pack
	dagSize int64

	earlier int64            // bytes that an earlier attempt left in the file
	inPlace map[int64]bool   // offsets of leaves that were found intact there
	asked   map[cid.Cid]bool // blocks on their way
	recent  map[cid.Cid]bool // blocks that were indexed
}

// fetchFile fetches all under the first block of a file, and takes over that block.
// The file has a path in the export, or "".
func (f *fetch) fetchFile(ctx context.Context, first loaded, top bool, path string) (Object, error) {
	aliases := newAliaser()
	ff := &fileFetch{
		fetch: f, id: first.id, get: f.asker(ctx), pipe: pipeline{lanes: aliases.lanes()},
		inPlace: map[int64]bool{}, asked: map[cid.Cid]bool{}, recent: map[cid.Cid]bool{},
	}
	stored := top || first.Size >= inlineBelow
	if stored {
		if err := ff.openStaging(first.Size); err != nil {
			return Object{}, err
		}
	}
	copied := f.head.file(path, first.Size, &ff.pipe)
	if top && first.Size > leastTold && f.opts.Manifest != nil && f.opts.Blacklist == nil {
		defer aliases.askManifest(ctx, first.Size, f.opts.Manifest)()
	}
	walk := fileWalk{ask: ff.ask, visit: ff.visit}
	err := cmp.Or(walk.run(ctx, first, f.window), ff.pipe.finish())
	if copied(err == nil); stored {
		err = errors.Join(err, ff.pipe.out.File.Chmod(0o444), ff.pipe.out.File.Close())
	}
	if err != nil {
		return Object{}, err
	}
	it, err := aliases.confirmed(ctx, f.stagingPath(ff.id))
	if err != nil {
		return Object{}, err
	}
	if it.Top, it.Stored = top, stored; stored {
		if err := f.stage(staged{ff.id, f.stagingPath(ff.id), it.Size, copyRecord{SHA1: it.SHA1}}); err != nil {
			return Object{}, err
		}
	}
	object, err := f.addFile(unixfs.Link{CID: ff.id, DAGSize: ff.dagSize}, it)
	if err != nil {
		return Object{}, err
	}
	return object, f.opts.checkFile(it, object.Manifest)
}

func (ff *fileFetch) openStaging(size int64) error {
	path := ff.stagingPath(ff.id)
	if ff.resumed {
		info, err := os.Stat(path)
		if err == nil {
			ff.earlier = min(info.Size(), size)
			err = errors.Join(os.Chmod(path, 0o600), os.Truncate(path, ff.earlier))
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := ff.room.promise(size - ff.earlier); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	ff.pipe.out.written = ff.tell
	ff.pipe.out.Writer, ff.pipe.room = &disk.Writer{File: file, Cached: ff.opts.Served}, ff.room
	return err
}

func (ff *fileFetch) ask(p part) promise {
	if b, ok := ff.leftInPlace(p); ok && ff.opts.checkCID(p.want.CID) == nil {
		ff.inPlace[p.offset] = true
		return kept(b)
	}
	if ff.asked[p.want.CID] {
		// By the time that this repeat is due, the block is here.
		return func() (Block, error) { return ff.again(p.want)() }
	}
	if ff.asked[p.want.CID] = true; ff.recent[p.want.CID] {
		return ff.again(p.want)
	}
	return ff.get(p.want)
}

// again gets a block that the file has had already.
func (ff *fileFetch) again(w Want) promise {
	ff.pipe.out.unwritten.Wait()
	return ff.get(w)
}

// leftInPlace returns a raw leaf that an earlier attempt wrote, if its hash is right.
func (ff *fileFetch) leftInPlace(p part) (Block, bool) {
	if p.want.CID.Type() != cid.Raw || p.size == 0 || p.branches() || p.offset+p.size > ff.earlier {
		return Block{}, false
	}
	file, err := openPath(ff.stagingPath(ff.id), false)
	if err != nil {
		return Block{}, false
	}
	defer file.Close()
	data := Buffer(int(p.size))
	if _, err := file.ReadAt(data, p.offset); err == nil {
		if b, err := Verify(p.want.CID, data); err == nil {
			return b, true
		}
	}
	recycle(data)
	return Block{}, false
}

func (ff *fileFetch) visit(offset int64, b loaded) error {
	delete(ff.asked, b.id)
	ff.dagSize += int64(len(b.data))
	if err := ff.count(0, int64(len(b.data))); err != nil {
		return err
	}
	if err := ff.record(offset, b); err != nil {
		return err
	}
	ff.meter.add(len(b.Data))
	c := &chunk{data: b.Data, buf: b.data, inPlace: len(b.Data) > 0 && ff.inPlace[offset]}
	if c.inPlace {
		delete(ff.inPlace, offset)
	}
	return ff.pipe.pass(c)
}

// record indexes a block: a leaf as a range of the file, a node in its row, and
// any other in the pack.
func (ff *fileFetch) record(offset int64, b loaded) error {
	if ff.recent[b.id] {
		return nil
	}
	if len(ff.recent) == maxRecent {
		clear(ff.recent)
	}
	ff.recent[b.id] = true
	wrapping := len(b.data) - len(b.Data)
	switch branches := len(b.Node.Links) > 0; {
	case branches && len(b.Data) == 0:
		return ff.addInline(b.id, b.data)
	case branches || ff.pipe.out.Writer == nil || wrapping > maxWrapping:
		return ff.keep(b.Block)
	}
	at := location{File: wireCID{ff.id}, Offset: offset, Length: len(b.Data), CRC: checksum(b.data)}
	if wrapping > 0 {
		start := bytes.Index(b.data, b.Data)
		if start < 0 {
			return ff.keep(b.Block)
		}
		at.Before, at.After = b.data[:start], b.data[start+len(b.Data):]
	}
	return ff.addBlock(b.id, at)
}
