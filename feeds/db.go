package feeds

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/pebbledir"
	"github.com/surety-store/surety/internal/room"
)

const (
	storeVersion = 1
	cacheSize    = 12 << 20 // memtables are charged to the cache too
	memtableSize = 4 << 20
)

// table is the first byte of a key.
type table byte

const (
	tableVersion table = 'v'
	tableEntries table = 'e' // feed, subfeed, position
	tableForeign table = 'x' // the same
	tableHeads   table = 'h' // feed, scope, subfeed
	tableForks   table = 'f' // the same
	tableSealed  table = 'k' // feed, scope
	tableShared  table = 's' // the same
	tableTerms   table = 't' // scope, bag
)

func (t table) key(parts ...[]byte) []byte {
	return append([]byte{byte(t)}, slices.Concat(parts...)...)
}

// beyond returns a key above all that begin with prefix, and below the rest.
func beyond(prefix []byte) []byte {
	const longestKey = 128
	return append(slices.Clone(prefix), bytes.Repeat([]byte{0xff}, longestKey)...)
}

// db is Pebble, opened at first use and made at the first write.
type db struct {
	dir string
	log *slog.Logger

	using   sync.RWMutex // held for writing only to close
	closed  bool
	opening sync.Mutex
	pebble  *pebble.DB
	damage  atomic.Pointer[error] // the first that a read met
}

// use calls fn, unless there is nothing on disk yet and create is false.
func (d *db) use(create bool, fn func(*pebble.DB) error) error {
	d.using.RLock()
	defer d.using.RUnlock()
	p, err := d.open(create)
	damaged := errors.Is(err, fault.Corrupt)
	if err == nil && p != nil {
		err = pebbledir.Explain(fn(p))
		damaged = d.damage.Load() != nil && errors.Is(err, fault.Corrupt)
	}
	if damaged {
		return fmt.Errorf("%w\nwith the node stopped, restore %s from a backup, or move it away: "+
			"feeds on a channel come back from their holders, and those on this machine alone are lost", err, d.dir)
	} else if err != nil {
		return fmt.Errorf("feed store %s: %w", d.dir, err)
	}
	return nil
}

func (d *db) open(create bool) (*pebble.DB, error) {
	d.opening.Lock()
	defer d.opening.Unlock()
	if d.closed {
		return nil, fs.ErrClosed
	} else if d.pebble != nil {
		return d.pebble, nil
	} else if _, err := os.Stat(d.dir); errors.Is(err, fs.ErrNotExist) && !create {
		return nil, nil
	}
	p, err := pebbledir.Open(d.dir, &pebble.Options{
		FormatMajorVersion: pebble.FormatTableFormatV6,
		CacheSize:          cacheSize,
		MemTableSize:       memtableSize,
		MaxOpenFiles:       128,
		// Entries arrive in bursts. Merging late rewrites them less often.
		L0CompactionThreshold: 16,
		L0StopWritesThreshold: 64,
	}, d.log, func(err error) { d.damage.CompareAndSwap(nil, &err) })
	if err != nil {
		return nil, err
	}
	version, err := decodeAt[int](p, tableVersion.key())
	if err == nil && version == 0 {
		err = p.Set(tableVersion.key(), codec.Encode(storeVersion), pebble.Sync)
	} else if version > storeVersion {
		err = fmt.Errorf("it has format %d, and this program reads up to %d\nupgrade Surety", version, storeVersion)
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	d.pebble = p
	return p, nil
}

func (d *db) close() error {
	d.using.Lock()
	defer d.using.Unlock()
	p := d.pebble
	if d.closed, d.pebble = true, nil; p == nil {
		return nil
	}
	return p.Close()
}

// write makes all of fill's changes durable, or none. A batch without an
// index cannot fail before it is committed, so fill has no errors to check.
func (d *db) write(fill func(batch)) error {
	return d.use(true, func(p *pebble.DB) error {
		if damage := d.damage.Load(); damage != nil {
			return *damage // merges fail from now on, and so writes would come to wait for ever
		}
		b := p.NewBatch()
		fill(batch{b})
		err := room.For(d.dir).Fits(int64(b.Len()))
		if err == nil {
			err = b.Commit(pebble.Sync)
		}
		return errors.Join(err, b.Close())
	})
}

// admit refuses new entries that the disk has no room for.
func (d *db) admit(entries []Entry) error {
	if len(entries) == 0 {
		return nil
	}
	size := len(entries) * entryOverhead
	for _, e := range entries {
		size += len(e.Message)
	}
	return room.For(d.dir).Admit(int64(size))
}

type batch struct{ b *pebble.Batch }

func (b batch) set(key, value []byte)  { _ = b.b.Set(key, value, nil) }
func (b batch) drop(from, upTo []byte) { _ = b.b.DeleteRange(from, upTo, nil) }

func decode[T any](value []byte) (T, error) {
	v, err := codec.Decode[T](value)
	if err != nil {
		return v, fault.Corrupt.Errorf("%w", err)
	}
	return v, nil
}

func decodeAt[T any](p *pebble.DB, key []byte) (v T, _ error) {
	value, closer, err := p.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return v, nil
	} else if err != nil {
		return v, err
	}
	defer closer.Close()
	return decode[T](value)
}

// load returns the value of key, or the zero value if it has none.
func load[T any](d *db, key []byte) (v T, err error) {
	err = d.use(false, func(p *pebble.DB) (err error) {
		v, err = decodeAt[T](p, key)
		return err
	})
	return v, err
}

func save[T any](d *db, key []byte, v T) error {
	return d.write(func(b batch) { b.set(key, codec.Encode(v)) })
}

// scan visits a range of keys in order while visit returns true. visit must
// not keep the key, or use d.
func scan[T any](d *db, from, upTo []byte, visit func(key []byte, v T) bool) error {
	return d.use(false, func(p *pebble.DB) error {
		it, err := p.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: upTo})
		if err != nil {
			return err
		}
		for ok := it.First(); ok; ok = it.Next() {
			if v, err := decode[T](it.Value()); err != nil || !visit(it.Key(), v) {
				return errors.Join(err, it.Close())
			}
		}
		return it.Close()
	})
}
