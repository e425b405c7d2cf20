package edge

import (
	"crypto/rand"
	"encoding/base32"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/room"
)

// A block lies at CHANNEL/ROOT.SUFFIX/CID, followed by the CRC32C of its CID and
// its bytes. Its time of modification is its last use. The suffix is random, so
// that an object can come back while its old folder is being removed.

const (
	trailer = 4
	// spareRoom is what the cache leaves of the disk, which is more than the store does.
	spareRoom = 256 << 20
	// stampEvery is how exact the order of use is after a restart.
	stampEvery = time.Minute
	// leastSpan is the size from which a block is sent from its file.
	leastSpan = 32 << 10
)

var names = base32.StdEncoding.WithPadding(base32.NoPadding)

func nameOf(id cid.Cid) string { return names.EncodeToString(id.Bytes()) }

func named(name string) (cid.Cid, error) {
	binary, err := names.DecodeString(name)
	if err != nil {
		return cid.Undef, err
	}
	return cid.Cast(binary)
}

func (c *Cache) newFolder(key Key) string {
	return filepath.Join(c.dir, key.Channel, nameOf(key.Root)+"."+rand.Text()[:8])
}

func (o *Object) path(id cid.Cid) string { return filepath.Join(o.dir, nameOf(id)) }

func (o *Object) erase() {
	if err := os.RemoveAll(o.dir); err != nil {
		o.cache.log.Warn("cannot remove an object from the gateway's cache", "err", err)
	}
}

// load indexes what is on disk, and removes what it does not know.
func (c *Cache) load(life time.Duration) error {
	folders, err := fs.Glob(os.DirFS(c.dir), "*/*")
	if err != nil {
		return err
	}
	var all []*entry
	for _, folder := range folders {
		channel, name, _ := strings.Cut(folder, "/")
		name, _, _ = strings.Cut(name, ".")
		root, err := named(name)
		o := c.newObject(Key{channel, root}, filepath.Join(c.dir, folder))
		files, unreadable := os.ReadDir(o.dir)
		if err != nil || unreadable != nil || c.objects[o.key] != nil {
			o.erase()
			continue
		}
		c.objects[o.key] = o
		for _, file := range files {
			id, err := named(file.Name())
			info, gone := file.Info()
			if err != nil || gone != nil || info.Size() < trailer || info.Size() > cas.MaxBlockSize+trailer {
				remove([]string{filepath.Join(o.dir, file.Name())})
				continue
			}
			all = append(all, &entry{object: o, id: id, size: info.Size(), stamped: info.ModTime()})
			o.extend(info.ModTime().Add(life))
		}
	}
	slices.SortFunc(all, func(a, b *entry) int { return a.stamped.Compare(b.stamped) })
	for _, e := range all {
		c.enter(e)
	}
	return nil
}

func seedOf(id cid.Cid) uint32 { return crc32.Checksum(id.Bytes(), crc32.MakeTable(crc32.Castagnoli)) }

// keep puts a block in the cache, if it can.
func (o *Object) keep(id cid.Cid, data []byte) {
	c, e := o.cache, &entry{object: o, id: id, size: int64(len(data) + trailer), stamped: time.Now()}
	c.mu.Lock()
	c.fetched += int64(len(data))
	evicted := c.makeRoom(weight(e.size))
	fits := c.fits(weight(e.size))
	if fits {
		c.used += weight(e.size)
	}
	c.mu.Unlock()
	if remove(evicted); !fits {
		return
	}
	err := o.write(id, data)

	c.mu.Lock()
	c.used -= weight(e.size)
	dropped, wasCramped := o.dropped, c.cramped
	if c.cramped = err != nil && !dropped; err == nil && !dropped {
		c.enter(e)
	}
	c.mu.Unlock()
	switch {
	case dropped:
		o.erase()
	case err != nil:
		if remove([]string{o.path(id)}); !wasCramped {
			c.log.Warn("the gateway serves without caching, until it can write", "err", err)
		}
	}
}

func (o *Object) write(id cid.Cid, data []byte) error {
	if err := errors.Join(room.For(o.dir).Admit(spareRoom), os.MkdirAll(o.dir, 0o700)); err != nil {
		return err
	}
	f, err := os.OpenFile(o.path(id), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) { // evicted, but someone may still send from it
		remove([]string{o.path(id)})
		f, err = os.OpenFile(o.path(id), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	}
	if err != nil {
		return err
	}
	if _, err = f.Write(data); err == nil {
		err = binary.Write(f, binary.BigEndian, crc32.Update(seedOf(id), crc32.MakeTable(crc32.Castagnoli), data))
	}
	return errors.Join(err, f.Close())
}

// read returns a block from the disk, checked, and forgets one that is not whole.
func (o *Object) read(id cid.Cid, asSpan bool) (cas.Span, bool) {
	c, now := o.cache, time.Now()
	c.mu.Lock()
	e := o.blocks[id]
	if e == nil {
		c.mu.Unlock()
		return cas.Span{}, false
	}
	c.order.MoveToFront(e.place)
	stale := now.Sub(e.stamped) > stampEvery
	if stale {
		e.stamped = now
	}
	c.mu.Unlock()

	path := o.path(id)
	if stale {
		_ = os.Chtimes(path, now, now) // only the order after a restart depends on it
	}
	s, err := c.readFile(path, id, e.size-trailer, asSpan)
	if err != nil {
		c.mu.Lock()
		c.forget(e)
		c.mu.Unlock()
		remove([]string{path})
	}
	return s, err == nil
}

func (c *Cache) readFile(path string, id cid.Cid, size int64, asSpan bool) (cas.Span, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // which spares the calls that would set it
	if err != nil {
		return cas.Span{}, err
	}
	if !asSpan || size < leastSpan {
		defer f.Close()
		data := cas.Buffer(int(size))
		if _, err := f.ReadAt(data, 0); err != nil {
			return cas.Span{}, err
		}
		b, err := cas.Verify(id, data)
		return cas.Span{Block: b}, err
	}
	s := cas.Span{File: f, Length: size}
	var recorded [trailer]byte
	if _, err := f.ReadAt(recorded[:], size); err != nil || !c.checker.Intact(s, seedOf(id), binary.BigEndian.Uint32(recorded[:])) {
		return cas.Span{}, errors.Join(fault.Corrupt, err, f.Close())
	}
	return s, nil
}
