package chain

import (
	"bytes"
	"errors"
	"fmt"
	"sync/atomic"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/iterator"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"
)

// levelDB is LevelDB as CometBFT wants it. CometBFT's own adapter cannot be
// given files that wait for room.
type levelDB struct {
	db    *leveldb.DB
	files *patientFiles

	// dispensable is for a copy that is being built: it fails rather than use up the reserve.
	dispensable bool
	failed      atomic.Bool // a write did, so what is in memory may be ahead of the disk
}

func openLevelDB(dir string, o *opt.Options) (*levelDB, error) {
	files, err := openPatientFiles(dir, o.GetReadOnly())
	if err != nil {
		return nil, err
	}
	defer files.demand()()
	db, err := leveldb.Open(files, o)
	if err != nil {
		return nil, errors.Join(err, files.Close())
	}
	return &levelDB{db: db, files: files}, nil
}

func (l *levelDB) Close() error {
	l.files.giveUp()
	return errors.Join(l.db.Close(), l.files.Close())
}

func (l *levelDB) Get(key []byte) ([]byte, error) {
	value, err := l.db.Get(key, nil)
	if errors.Is(err, leveldb.ErrNotFound) {
		return nil, nil
	} else if err == nil && value == nil {
		value = []byte{} // nil means absent
	}
	return value, err
}

func (l *levelDB) Has(key []byte) (bool, error) { return l.db.Has(key, nil) }

func (l *levelDB) Set(key, value []byte) error     { return l.write(setting(key, value), false) }
func (l *levelDB) SetSync(key, value []byte) error { return l.write(setting(key, value), true) }
func (l *levelDB) Delete(key []byte) error         { return l.write(deleting(key), false) }
func (l *levelDB) DeleteSync(key []byte) error     { return l.write(deleting(key), true) }

func setting(key, value []byte) *leveldb.Batch {
	var b leveldb.Batch
	b.Put(key, value)
	return &b
}

func deleting(key []byte) *leveldb.Batch {
	var b leveldb.Batch
	b.Delete(key)
	return &b
}

func (l *levelDB) write(b *leveldb.Batch, sync bool) error {
	if l.dispensable && l.files.reserve.Low() {
		return errNoRoom
	}
	defer l.files.demand()()
	err := l.db.Write(b, &opt.WriteOptions{Sync: sync})
	if err != nil {
		l.failed.Store(true)
	}
	return err
}

func (l *levelDB) NewBatch() dbm.Batch { return &levelBatch{to: l} }

func (l *levelDB) Compact(start, end []byte) error {
	return l.db.CompactRange(util.Range{Start: start, Limit: end})
}

func (l *levelDB) Stats() map[string]string {
	stats := map[string]string{}
	for _, name := range []string{"leveldb.stats", "leveldb.sstables"} {
		if value, err := l.db.GetProperty(name); err == nil {
			stats[name] = value
		}
	}
	return stats
}

func (*levelDB) Print() error {
	return fmt.Errorf("print the ledger's database: %w", errors.ErrUnsupported)
}

func (l *levelDB) Iterator(start, end []byte) (dbm.Iterator, error) {
	it := l.db.NewIterator(&util.Range{Start: start, Limit: end}, nil)
	it.First()
	return levelIterator{it, it.Next, start, end}, nil
}

func (l *levelDB) ReverseIterator(start, end []byte) (dbm.Iterator, error) {
	it := l.db.NewIterator(&util.Range{Start: start, Limit: end}, nil)
	it.Last()
	return levelIterator{it, it.Prev, start, end}, nil
}

type levelIterator struct {
	it         iterator.Iterator
	step       func() bool
	start, end []byte
}

func (i levelIterator) Domain() (start, end []byte) { return i.start, i.end }
func (i levelIterator) Valid() bool                 { return i.it.Valid() }
func (i levelIterator) Next()                       { i.step() }
func (i levelIterator) Key() []byte                 { return bytes.Clone(i.it.Key()) }
func (i levelIterator) Value() []byte               { return append([]byte{}, i.it.Value()...) }
func (i levelIterator) Error() error                { return i.it.Error() }

func (i levelIterator) Close() error {
	i.it.Release()
	return nil
}

type levelBatch struct {
	to    *levelDB
	batch leveldb.Batch
}

func (b *levelBatch) Set(key, value []byte) error {
	b.batch.Put(key, value)
	return nil
}

func (b *levelBatch) Delete(key []byte) error {
	b.batch.Delete(key)
	return nil
}

func (b *levelBatch) Write() error     { return errors.Join(b.to.write(&b.batch, false), b.Close()) }
func (b *levelBatch) WriteSync() error { return errors.Join(b.to.write(&b.batch, true), b.Close()) }

func (b *levelBatch) Close() error {
	b.batch = leveldb.Batch{}
	return nil
}
