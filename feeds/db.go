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

	"github.com/cockroachdb/pebble/v2"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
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
}

// use calls fn, unless there is nothing on disk yet and create is false.
func (d *db) use(create bool, fn func(*pebble.DB) error) error {
	d.using.RLock()
	defer d.using.RUnlock()
	p, err := d.open(create)
	if err == nil && p != nil {
		err = fn(p)
	}
	if err != nil {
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
	} else if err := durable.MkdirAll(d.dir, 0o700); err != nil {
		return nil, err
	}
	p, err := pebble.Open(d.dir, &pebble.Options{
		Logger:             logger{d.log},
		FormatMajorVersion: pebble.FormatTableFormatV6,
		CacheSize:          cacheSize,
		MemTableSize:       memtableSize,
		MaxOpenFiles:       128,
		// Entries arrive in bursts. Merging late rewrites them less often.
		L0CompactionThreshold: 16,
		L0StopWritesThreshold: 64,
	})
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
		b := p.NewBatch()
		fill(batch{b})
		return errors.Join(b.Commit(pebble.Sync), b.Close())
	})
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

// logger keeps Pebble's routine messages out of the node's log.
type logger struct{ log *slog.Logger }

func (logger) Infof(string, ...any) {}

func (l logger) Errorf(format string, args ...any) {
	l.log.Error("feed store", "error", fmt.Sprintf(format, args...))
}

// Fatalf must not return: Pebble calls it when it can no longer keep its promises.
func (l logger) Fatalf(format string, args ...any) {
	l.Errorf(format, args...)
	panic("feed store: " + fmt.Sprintf(format, args...))
}
