// Package kv is the datastore under the store's index: Pebble behind
// go-datastore, sized for a small process and safe to use while it closes.
package kv

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/ipfs/go-datastore"
	pebbleds "github.com/ipfs/go-ds-pebble"

	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/pebbledir"
	"github.com/surety-store/surety/internal/room"
)

const (
	cacheSize    = 24 << 20 // memtables are charged to the cache too
	memtableSize = 8 << 20
	pageSize     = 256 // pairs that a scan reads at once

	// damageFile tells the next Open of damage that only a read could find.
	damageFile = "damaged"
)

// ErrClosed is the error of every call after Close.
var ErrClosed = errors.New("the store is closed")

// DB is an ordered map. Keys begin with a slash and do not end in one. Writes
// are durable after Sync; a crash loses only the latest batches, and whole.
type DB struct {
	mu       sync.RWMutex // held for writing only to close, or to open again
	ds       *pebbleds.Datastore
	readOnly atomic.Bool // until the first write

	dir     string
	log     *slog.Logger
	reserve *room.Reserve
	damage  atomic.Pointer[error] // the first that was met
}

// Open opens or makes the datastore in dir. It gives fault.Corrupt if a file is
// missing or cut short, or if damage was met while it was last open. The caller
// then moves dir away, and makes a new one.
//
// If lazy, the datastore must exist, and is opened for writing only at the first
// write. That spares a mere reader some twenty syncs.
func Open(dir string, lazy bool, log *slog.Logger) (*DB, error) {
	if why, err := os.ReadFile(filepath.Join(dir, damageFile)); err == nil {
		return nil, fault.Corrupt.Errorf("the index in %s was found damaged: %s", dir, why)
	}
	db := &DB{dir: dir, log: log, reserve: room.For(dir)}
	if err := db.open(lazy); err != nil {
		return nil, err
	}
	return db, nil
}

func (db *DB) open(readOnly bool) error {
	opts := &pebble.Options{
		ReadOnly:           readOnly,
		FormatMajorVersion: pebble.FormatTableFormatV6,
		CacheSize:          cacheSize,
		MemTableSize:       memtableSize,
		MaxOpenFiles:       256,
		// A tree of small files arrives in a burst. Merging late rewrites it less often.
		L0CompactionThreshold: 16,
		L0StopWritesThreshold: 64,
	}
	opts.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	p, err := pebbledir.Open(db.dir, opts, db.log, db.noteDamage)
	if err != nil {
		return err
	}
	if db.ds, err = pebbleds.NewDatastore(db.dir, pebbleds.WithPebbleDB(p)); err != nil {
		return errors.Join(err, p.Close())
	}
	db.readOnly.Store(readOnly)
	return nil
}

func (db *DB) noteDamage(err error) {
	if db.damage.CompareAndSwap(nil, &err) {
		db.log.Error("the index is damaged, and takes no more writes: restart the node", "err", err)
		// If this fails, the damage is met again.
		_ = durable.WriteFile(filepath.Join(db.dir, damageFile), []byte(err.Error()), 0o600)
	}
}

// openForWriting must precede a write. If it fails, the datastore is closed.
func (db *DB) openForWriting() error {
	if !db.readOnly.Load() {
		return nil
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	ds := db.ds
	if ds == nil || !db.readOnly.Load() {
		return nil
	}
	db.ds = nil
	err := ds.Close()
	if err == nil {
		err = db.open(false)
	}
	if fault.Of(err) == fault.Corrupt {
		db.noteDamage(err)
	}
	return err
}

// writable refuses size bytes that Pebble would wait on: for room, or for a
// merge of files that can never succeed.
func (db *DB) writable(size int) error {
	if damage := db.damage.Load(); damage != nil {
		return fmt.Errorf("%w\nrestart the node", *damage)
	}
	return db.reserve.Fits(int64(size))
}

// Close waits for the calls in progress. It may be called again.
func (db *DB) Close() error {
	db.mu.Lock()
	defer db.mu.Unlock()
	ds := db.ds
	if db.ds = nil; ds == nil {
		return nil
	}
	return ds.Close()
}

func (db *DB) use(fn func(context.Context, *pebbleds.Datastore) error) error {
	db.mu.RLock()
	defer db.mu.RUnlock()
	if db.ds == nil {
		return ErrClosed
	}
	if err := fn(context.Background(), db.ds); err != nil {
		return fmt.Errorf("index: %w", pebbledir.Explain(err))
	}
	return nil
}

// Get returns the value of key, and whether it has one.
func (db *DB) Get(key string) (value []byte, ok bool, err error) {
	err = db.use(func(ctx context.Context, ds *pebbleds.Datastore) (err error) {
		value, err = ds.Get(ctx, datastore.RawKey(key))
		if ok = err == nil; errors.Is(err, datastore.ErrNotFound) {
			return nil
		}
		return err
	})
	return value, ok, err
}

// Sync makes all earlier writes durable.
func (db *DB) Sync() error {
	return db.use(func(ctx context.Context, ds *pebbleds.Datastore) error {
		if db.readOnly.Load() {
			return nil
		}
		return ds.Sync(ctx, datastore.RawKey("/"))
	})
}

// Pair is a key, without the prefix that was scanned, and its value.
type Pair struct {
	Key   string
	Value []byte
}

// Scan yields the pairs under prefix, which ends in a slash, in order. It holds
// nothing between pairs, so the caller may write, and may or may not see that.
func (db *DB) Scan(prefix string) iter.Seq2[Pair, error] {
	return func(yield func(Pair, error) bool) {
		// Most scans want only the first few pairs.
		for from, limit := "", 4; ; limit = pageSize {
			page, err := db.Page(prefix, from, limit)
			if err != nil {
				yield(Pair{}, err)
				return
			}
			for _, p := range page {
				if !yield(p, nil) {
					return
				}
			}
			if len(page) < limit {
				return
			}
			from = page[limit-1].Key + "\x00"
		}
	}
}

// Page returns up to limit pairs under prefix, starting at the key from.
//
// It uses Pebble's iterator because the datastore's Query reports a failed
// read as an empty result, and an empty list of references deletes data.
func (db *DB) Page(prefix, from string, limit int) (page []Pair, err error) {
	err = db.use(func(_ context.Context, ds *pebbleds.Datastore) error {
		it, err := ds.DB.NewIter(&pebble.IterOptions{LowerBound: []byte(prefix + from), UpperBound: after(prefix)})
		if err != nil {
			return err
		}
		for ok := it.First(); ok; ok = len(page) < limit && it.Next() {
			value, err := it.ValueAndErr()
			if err != nil {
				return errors.Join(err, it.Close())
			}
			page = append(page, Pair{string(it.Key()[len(prefix):]), bytes.Clone(value)})
		}
		return it.Close()
	})
	return page, err
}

// Usage estimates the bytes on disk under prefix.
func (db *DB) Usage(prefix string) (size int64, err error) {
	err = db.use(func(_ context.Context, ds *pebbleds.Datastore) error {
		n, err := ds.DB.EstimateDiskUsage([]byte(prefix), after(prefix))
		size = int64(n)
		return err
	})
	return size, err
}

// Compact gives the room of deleted values under prefix back to the file system.
// If the disk is too full for that, a later compaction does it.
func (db *DB) Compact(ctx context.Context, prefix string) error {
	if err := db.openForWriting(); err != nil {
		return err
	}
	return db.use(func(_ context.Context, ds *pebbleds.Datastore) error {
		err := db.writable(0)
		if err == nil {
			err = ds.DB.Compact(ctx, []byte(prefix), after(prefix), false)
		}
		if room.IsFull(err) {
			return nil
		}
		return err
	})
}

// after returns the first key beyond all that begin with prefix.
func after(prefix string) []byte {
	end := []byte(prefix)
	end[len(end)-1]++
	return end
}
