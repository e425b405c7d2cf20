package cas

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/semaphore"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/fault"
)

// fetchPrefix begins the name of a partial fetch and of its folder under tmp.
const fetchPrefix = "fetch-"

// stagingPack is the name of the pack in that folder.
const stagingPack = "pack"

// fetchName names the partial fetch of id on a channel. Channels share none,
// so that a peer cannot learn what came from another.
func fetchName(id cid.Cid, channel string) string {
	root, scope := shorten(id), sha256.Sum256([]byte(channel))
	return fetchPrefix + hex.EncodeToString(root[:]) + "." + hex.EncodeToString(scope[:16])
}

// graphSuffix ends the name of a graph's partial fetch, which must not take over
// the records of an attempt at the same CID as a file or tree.
const graphSuffix = ".graph"

// trialSuffix ends the name of a trial's partial fetch, which only a crash leaves behind.
const trialSuffix = ".trial"

// fetchLock returns the key that all fetches of one CID take turns on.
func fetchLock(name string) string {
	key, _, _ := strings.Cut(name, ".")
	return key
}

// shortID stands for a CID in a table that has one for each file of a tree.
type shortID [16]byte

func shorten(id cid.Cid) shortID { return shortenBytes(id.Bytes()) }

func shortenBytes(name []byte) shortID {
	sum := sha256.Sum256(name)
	return shortID(sum[:])
}

// Fetch brings a whole object into the store under its own CID, and
// returns once it would survive a power cut. It asks only for the blocks that
// it finds neither in an earlier attempt nor intact in an object of the same
// channel, so it also resumes, and mends a damaged object. An error of the
// source keeps its kind; a malformed DAG is fault.Invalid.
func (s *Store) Fetch(ctx context.Context, src Source, id cid.Cid, o FetchOptions) (Object, error) {
	if err := o.Hold.validate(); err != nil {
		return Object{}, err
	}
	name := fetchName(id, o.Hold.Channel)
	if o.Graph {
		name += graphSuffix
	}
	unlock, err := s.busy.lock(ctx, fetchLock(name))
	if err != nil {
		return Object{}, err
	}
	defer unlock()
	if o.Trial {
		return s.trial(ctx, name+trialSuffix, src, id, o)
	}
	if object, held, err := s.holdIfIntact(ctx, id, o); held {
		return object, err
	}
	f, err := s.newFetch(name, src, o)
	if err != nil {
		return Object{}, s.space.explain(err)
	}
	held, _ := s.Stat(id) // what is not here is not damaged
	f.room.mending = held.Damaged
	var object Object
	if err = f.noteOwed(id); err == nil {
		defer f.announce(id)()
		object, err = f.run(ctx, id)
		f.arriving.stop()
	}
	if err = s.space.explain(err); err != nil && f.worthResuming(err) {
		if flushErr := f.flush(); !errors.Is(err, ErrFull) {
			err = errors.Join(err, flushErr)
		}
		s.space.setPartial(name, disk.Usage(f.dir))
		f.room.release()
		return Object{}, err
	}
	defer s.space.setPartial(name, 0)
	defer s.removeOrWarn(f.dir)
	if err == nil {
		err = o.accept(object)
	}
	if err != nil {
		f.discard()
		return Object{}, err
	}
	if err := f.commit(ctx, object, o.Hold, ""); err != nil {
		return Object{}, s.space.explain(err)
	}
	f.meter.finish(object.Size)
	return object, nil
}

// trial reads a whole object from its source, and drops it.
func (s *Store) trial(ctx context.Context, name string, src Source, id cid.Cid, o FetchOptions) (Object, error) {
	if _, err := s.dropPartial(name); err != nil {
		return Object{}, err
	}
	f, err := s.newFetch(name, src, o)
	if err != nil {
		return Object{}, s.space.explain(err)
	}
	defer s.removeOrWarn(f.dir)
	defer f.discard()
	object, err := f.run(ctx, id)
	if err != nil {
		return Object{}, s.space.explain(err)
	}
	return object, o.accept(object)
}

// holdIfIntact spares the fetch of an object that the channel has in good order.
func (s *Store) holdIfIntact(ctx context.Context, id cid.Cid, o FetchOptions) (object Object, held bool, err error) {
	r, err := s.root(id, o.Hold.Channel)
	if err != nil || r.Linked != "" || s.viewOf(r).lacks(o.Part) {
		return Object{}, false, nil
	}
	v := s.viewOf(r)
	v.deep = r.Damaged
	if err := v.checkAll(ctx, &meter{}); err != nil {
		return Object{}, fault.Of(err) == fault.Unavailable, err
	}
	if o.Blacklist != nil {
		found, err := s.Screen(ctx, id, o.Blacklist)
		if err = cmp.Or(err, found.Touches(id)); err != nil {
			return Object{}, fault.Of(err) != fault.NotFound, err
		}
	}
	if err := o.accept(r.Object); err != nil {
		return Object{}, true, err
	}
	if err := s.AddHold(id, o.Hold); err != nil {
		return Object{}, fault.Of(err) != fault.NotFound, err
	}
	(&meter{report: o.Progress}).finish(r.Object.Size)
	return r.Object, true, nil
}

// FetchPage stores the range p of the file p.CID as a file of its own.
func (s *Store) FetchPage(ctx context.Context, src Source, p Place, o FetchOptions) (Object, error) {
	if p.Dir || p.Offset < 0 || p.Length < 0 || p.Offset > unixfs.MaxSize || p.Length > unixfs.MaxSize {
		return Object{}, fault.Invalid.Errorf("%d bytes at %d of %s are not a range of a file", p.Length, p.Offset, p.CID)
	}
	if err := o.within(p.Length, p.Length); err != nil {
		return Object{}, err
	}
	return s.put(ctx, PutOptions{Hold: o.Hold, Progress: o.Progress}, "", func(put *putter) (Object, error) {
		if err := put.room.promise(p.Length); err != nil {
			return Object{}, err
		}
		put.meter.total = p.Length
		r, stop := piped(ctx, func(ctx context.Context, w io.Writer) error {
			return Read(ctx, src, p.CID, p.Offset, p.Offset+p.Length, w)
		})
		defer stop()
		object, err := put.putStream(ctx, r, item{Top: true, Stored: true})
		if err != nil {
			return Object{}, err
		}
		if object.Size != p.Length {
			return Object{}, fault.Invalid.Errorf("file %s ends before byte %d", p.CID, p.Offset+p.Length)
		}
		return object, o.accept(object)
	})
}

// piped returns a reader of what write writes. The function stop ends write and waits for it.
func piped(ctx context.Context, write func(context.Context, io.Writer) error) (_ io.Reader, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	r, w := io.Pipe()
	done := make(chan struct{})
	go func() {
		defer close(done)
		w.CloseWithError(write(ctx, w))
	}()
	return r, func() {
		cancel()
		r.CloseWithError(context.Canceled)
		<-done
	}
}

// ErrOversize is in the chain of the fault.Refused of a fetch that passes MaxSize or MaxDAGSize.
var ErrOversize = errors.New("the content is too large")

func (o FetchOptions) within(size, dagSize int64) error {
	if o.MaxSize >= 0 && size > o.MaxSize {
		return fault.Refused.Errorf("%w: it has at least %d bytes, and %d are allowed", ErrOversize, size, o.MaxSize)
	}
	if o.MaxDAGSize >= 0 && dagSize > o.MaxDAGSize {
		return fault.Refused.Errorf("%w: its blocks have at least %d bytes, and %d are allowed", ErrOversize, dagSize, o.MaxDAGSize)
	}
	return nil
}

func (o FetchOptions) checkCID(id cid.Cid) error {
	if o.Blacklist == nil {
		return nil
	}
	return o.Blacklist.CheckCID(id)
}

// checkFile looks for the SHA-1s of a file, of its pages and of its manifest on the blacklist.
func (o FetchOptions) checkFile(it item, manifest SHA1) error {
	if o.Blacklist == nil {
		return nil
	}
	return cmp.Or(it.check(o.Blacklist), item{SHA1: manifest}.check(o.Blacklist))
}

func (o FetchOptions) accept(object Object) error {
	if err := o.within(object.Size, object.DAGSize); err != nil || o.Check == nil {
		return err
	}
	return o.Check(object)
}

// fetch is one attempt at one object.
type fetch struct {
	*draft
	opts    FetchOptions
	src     Source
	dir     string // of its staging files, each named by its CID
	resumed bool
	// earlierPack is set if the pack has blocks of an earlier attempt.
	earlierPack bool
	window      *semaphore.Weighted
	head        *headStart // may be nil
	arriving    Arriving
	meter       *meter
	// What is known so far of the object's sizes. A file that a tree repeats counts once.
	size, dagSize atomic.Int64
}

func (s *Store) newFetch(name string, src Source, o FetchOptions) (*fetch, error) {
	f := &fetch{
		opts: o, src: src, dir: s.path(tmpDir, name),
		window: semaphore.NewWeighted(windowSize),
		meter:  &meter{report: o.Progress},
	}
	set, err := s.partialSet(name)
	if err != nil {
		return nil, err
	}
	if err = os.MkdirAll(s.path(tmpDir), 0o700); err == nil {
		err = os.Mkdir(f.dir, 0o700)
	}
	if f.resumed = errors.Is(err, os.ErrExist); err != nil && !f.resumed {
		return nil, err
	}
	if set != "" {
		f.draft, f.resumed = s.draftOf(set), true
	} else if f.draft, err = s.newDraft(name); err != nil {
		return nil, err
	}
	f.pack.path = filepath.Join(f.dir, stagingPack)
	if info, err := os.Stat(f.pack.path); err == nil && set != "" && info.Size() > int64(len(packMagic)) {
		f.pack.written, f.earlierPack = info.Size(), true
	} else if err == nil {
		return f, os.Remove(f.pack.path)
	}
	return f, nil
}

// keep puts a block in the pack, unless an earlier attempt has.
func (f *fetch) keep(b Block) error {
	if f.earlierPack {
		if at, err := f.ownView().location(b.id); err == nil && at.Packed {
			if old, err := f.ownView().blockIn(f.pack.path, b.id, at); err == nil {
				old.Release()
				return nil
			}
		}
	}
	return f.addPacked(b.id, b.data)
}

// ownView reads the rows of this fetch. It has no object to blame for what it finds.
func (f *fetch) ownView() view { return view{s: f.s, root: rootRecord{Set: f.set}, deep: true} }

func (f *fetch) run(ctx context.Context, id cid.Cid) (Object, error) {
	if f.opts.Graph && id.Defined() {
		return f.fetchGraph(ctx, id)
	}
	top, err := f.asker(ctx).first(id)
	switch {
	case err != nil:
		return Object{}, err
	case top.IsDir():
		return f.fetchTree(ctx, top)
	case top.Kind == unixfs.Symlink:
		return Object{}, fault.Invalid.Errorf("%s is a symbolic link: get the folder that it lies in", id)
	}
	f.meter.total = top.Size
	if err := cmp.Or(f.opts.within(top.Size, top.Size), f.count(top.Size, 0)); err != nil {
		return Object{}, err
	}
	var path string
	f.head, path = f.opts.Export.ahead(id, top.Size)
	return f.fetchFile(ctx, top, true, path)
}

// count adds to the sizes and enforces the caller's limits.
func (f *fetch) count(size, dagSize int64) error {
	if size = f.size.Add(size); size > unixfs.MaxSize {
		return tooLarge()
	}
	return f.opts.within(size, f.dagSize.Add(dagSize))
}

// worthResuming reports whether there is partial data that a later attempt can use.
func (f *fetch) worthResuming(err error) bool {
	if !f.resumed && f.dagSize.Load() == 0 {
		return false
	}
	if _, ok := errors.AsType[sourceError](err); ok || errors.Is(err, ErrFull) {
		return true
	}
	return fault.Of(err) != fault.Invalid && fault.Of(err) != fault.Refused
}

// asker gets blocks from this machine if it can, and from the source otherwise.
func (f *fetch) asker(ctx context.Context) asker {
	remote := askerOf(ctx, f.src)
	return func(w Want) promise {
		if refusal := f.opts.checkCID(w.CID); refusal != nil {
			return func() (Block, error) { return Block{}, refusal }
		}
		if b, ok := f.local(w.CID); ok {
			return func() (Block, error) { return b, ctx.Err() }
		}
		return remote(w)
	}
}

// local looks for a block in this fetch and, but for a trial, in the objects of its
// channel. It checks the hash, so no record can mislead it; any failure is a miss.
func (f *fetch) local(id cid.Cid) (Block, bool) {
	if f.reveal(id) != nil {
		return Block{}, false
	}
	for pair, err := range f.s.db.Scan(blockUsers(id)) {
		if err != nil {
			break
		}
		if set := setID(pair.Key); set == f.set {
			if b, err := f.ownBlock(id); err == nil {
				return b, true
			}
		} else if r, ok, _ := f.s.rootOfSet(set, f.opts.Hold.Channel); ok && !f.opts.Trial {
			if b, err := (view{s: f.s, root: r, deep: true}).block(id); err == nil {
				return b, true
			}
		}
	}
	return Block{}, false
}

// ownBlock reads a block that this fetch, or an earlier attempt, has added.
func (f *fetch) ownBlock(id cid.Cid) (Block, error) { return f.blockOf(f.ownView(), id) }

func (f *fetch) blockOf(v view, id cid.Cid) (Block, error) {
	if err := f.reveal(id); err != nil {
		return Block{}, err
	}
	at, err := v.location(id)
	if err != nil {
		return Block{}, err
	}
	if at.Packed || !at.inline() {
		path := f.pack.path
		if !at.Packed {
			path = f.stagingPath(at.File.Cid)
		}
		if b, err := v.blockIn(path, id, at); err == nil {
			return b, nil
		}
	}
	return v.block(id) // in its row, or in a file that got its final name before a crash
}
