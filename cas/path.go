package cas

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/fault"
)

// Path returns an absolute path at which p can be opened, after checking its
// bytes; the error is fault.Corrupt if they are damaged. A shared file has its
// outside path. Small files of trees, pages and manifests are laid out under
// sha1/, and folders under trees/. The files are read-only, and last until the
// object is released. Folders, and copies of what lies in a bucket, last until Collect.
func (s *Store) Path(ctx context.Context, p Place) (path string, err error) {
	if err := p.unpackable(); err != nil {
		return "", err
	}
	err = s.inView(p.Root.CID, AnyChannel, func(v view) error {
		it, err := v.item(p.CID)
		switch {
		case err != nil:
		case it.Symlink:
			err = fault.Invalid.Errorf("%s is a symbolic link: name its target, or the folder that it lies in", p.CID)
		case it.Dir:
			path, err = v.layOutFolder(ctx, p.CID)
		case p.Page:
			path, err = v.layOut(ctx, p.CID, p.Offset, p.Length, true)
		case it.Outside != "":
			path, err = it.Outside, v.compare(ctx, it.Outside, p.CID, it, io.Discard)
		case it.Stored && !s.remote:
			path, err = v.checkedPath(ctx, p.CID, it)
		default:
			path, err = v.layOutFile(ctx, p.CID, it)
		}
		return err
	})
	if err != nil {
		return "", p.advise(s.space.explain(err))
	}
	return path, nil
}

// checkedPath returns the final name of a file that is stored in the home.
func (v view) checkedPath(ctx context.Context, id cid.Cid, it item) (string, error) {
	path, err := v.s.copyPath(id)
	if err != nil || v.s.isFresh(id, path) {
		return path, err
	}
	return path, v.checkStored(ctx, id, it, io.Discard)
}

// claimed returns the path of the copy of id if this object claims it, or "".
func (v view) claimed(id cid.Cid) (string, error) {
	if _, ok, err := v.s.db.Get(claimsOf(v.root.Set) + keyOf(id)); !ok {
		return "", err
	}
	return v.s.copyPath(id)
}

func (v view) layOutFile(ctx context.Context, id cid.Cid, it item) (string, error) {
	path, err := v.claimed(id)
	if err != nil || path != "" && v.compare(ctx, path, id, it, io.Discard) == nil {
		return path, err
	}
	return v.layOut(ctx, id, 0, it.Size, false)
}

// layOut gives a file, or a page of it, a copy of its own.
func (v view) layOut(ctx context.Context, id cid.Cid, start, size int64, page bool) (string, error) {
	temp, room := v.s.tempPath(), &grant{space: v.s.space}
	defer room.release()
	if err := room.promise(size); err != nil {
		return "", err
	}
	r, stop := piped(ctx, func(ctx context.Context, w io.Writer) error { return v.copyOut(ctx, id, start, start+size, w) })
	defer stop()
	h, err := hashToFile(ctx, r, &meter{}, room, temp, true)
	if err != nil {
		return "", err
	}
	defer v.s.removeOrWarn(temp)
	if page { // it goes by the CID that it would have as a file
		root, err := unixfs.BuildFile(h.leaves, func(cid.Cid, []byte) error { return nil })
		if err != nil {
			return "", err
		}
		id = root.CID
	}
	if err := disk.Sync(temp); err != nil {
		return "", err
	}
	return v.install(ctx, staged{id, temp, h.Size, copyRecord{SHA1: h.SHA1}})
}

// install gives a synced copy that was laid out its final name in the home.
func (v view) install(ctx context.Context, f staged) (string, error) {
	a, changed := arrival{f, v.root.Set, liveKey(v.root.Set), f.copy.Dir || v.s.remote}, folders{}
	if err := v.s.claimAll(a); err != nil {
		return "", err
	}
	if err := errors.Join(v.s.install(ctx, a, changed), v.s.syncFolders(changed)); err != nil {
		return "", err
	}
	c, err := v.copyOf(f.id)
	return v.s.path(c.key(f.id)), err
}

// layOutLock is held while a folder is laid out, and keeps Collect from it.
func layOutLock(id cid.Cid) string { return laidKey(id) }

func (v view) layOutFolder(ctx context.Context, id cid.Cid) (string, error) {
	record := copyRecord{Dir: true}
	path := v.s.path(record.key(id))
	unlock, err := v.s.busy.lock(ctx, layOutLock(id))
	if err != nil {
		return "", err
	}
	defer unlock()
	// With the claim made first, no other object's release takes the folder away.
	claimed := v.s.busy.lockAll(copyLock(id))
	err = v.s.guarded(liveKey(v.root.Set), func(b *kv.Batch) error {
		b.Put(laidKey(id), nil)
		return v.s.claim(b, v.root.Set, id, record)
	})
	if claimed(); err != nil {
		return "", err
	}
	if v.matches(ctx, id, path) {
		return path, nil
	}
	temp, room := v.s.tempPath(), &grant{space: v.s.space}
	defer room.release()
	defer v.s.removeOrWarn(temp)
	r := &Reader{channel: AnyChannel}
	r.view.Store(&v)
	defer r.Close()
	u := unpacker{source: r, meter: &meter{}, mode: 0o444, room: room, link: v.link}
	if err := u.unpack(ctx, Place{Root: v.root.Object, CID: id, Dir: true}, temp); err != nil {
		return "", err
	}
	if err := disk.SyncTree(temp, u.entries); err != nil {
		return "", err
	}
	if _, err := v.s.dropLaid(id); err != nil {
		return "", err
	}
	return v.install(ctx, staged{id, temp, room.written, record})
}

// link makes path another name of a file's copy in the store, where it can.
func (v view) link(ctx context.Context, id cid.Cid, path string) (bool, error) {
	it, err := v.item(id)
	if err != nil || !it.Stored || v.s.remote {
		return false, err
	}
	stored, err := v.checkedPath(ctx, id, it)
	return err == nil && os.Link(stored, path) == nil, err
}

// matches reports whether path holds exactly the file, link or folder id.
func (v view) matches(ctx context.Context, id cid.Cid, path string) bool {
	info, err := os.Lstat(path)
	if err != nil {
		return false
	}
	it, err := v.item(id)
	if err != nil {
		return false
	}
	if !it.Dir && !it.Symlink {
		return info.Mode().IsRegular() && v.compare(ctx, path, id, it, io.Discard) == nil
	}
	ask := v.asker(ctx)
	top, err := ask.first(id)
	if err != nil {
		return false
	}
	if it.Symlink {
		target, err := os.Readlink(path)
		return err == nil && target == string(top.Data)
	}
	entries, _, err := list(ask, top)
	if err != nil || !info.IsDir() {
		return false
	}
	if found, err := os.ReadDir(path); err != nil || len(found) != len(entries) {
		return false
	}
	for _, e := range entries {
		if !v.matches(ctx, e.CID, filepath.Join(path, e.Name)) {
			return false
		}
	}
	return true
}
