package chain

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"

	iavldb "github.com/cosmos/iavl/db"
)

const (
	// orphansPrefix and a version are the key of a list of orphans. iavl has no key that starts so.
	orphansPrefix = 'd'
	// iavl keeps a node under a letter, its version and a number, which is 1 for the version's root.
	nodeKeySize = 1 + 8 + 4
	rootSuffix  = "\x00\x00\x00\x01"
	// sweptAtOnce is how many orphans a block deletes beyond twice those that it listed.
	sweptAtOnce = 2048
)

// orphanage is the database as the writing tree sees it. It turns the deletions
// of a pruning into a list, and carries them out later.
//
// To find the nodes that a version alone has, iavl compares it with the next. That
// is quick only at once, while both are in its cache; but readers may need the
// nodes for minutes. Roots go at once: they tell iavl which versions exist, and
// a reader has its root in memory.
type orphanage struct {
	iavldb.DB
	lists []int64 // the versions that have one on disk, ascending

	pruning int64  // the last version that is being pruned, or 0
	listed  []byte // the keys of its orphans
	failed  error  // a read of it
}

func orphansKey(version int64) []byte {
	return binary.BigEndian.AppendUint64([]byte{orphansPrefix}, uint64(version))
}

func openOrphanage(db iavldb.DB) (*orphanage, error) {
	it, err := db.Iterator([]byte{orphansPrefix}, []byte{orphansPrefix + 1})
	if err != nil {
		return nil, err
	}
	o := &orphanage{DB: db}
	for ; it.Valid(); it.Next() {
		o.lists = append(o.lists, int64(binary.BigEndian.Uint64(it.Key()[1:])))
	}
	return o, errors.Join(it.Error(), it.Close())
}

// collect calls prune, which deletes the versions up to last, and returns how many orphans that made.
func (o *orphanage) collect(last int64, prune func(last int64) error) (int, error) {
	o.pruning = last
	defer func() { o.pruning, o.listed, o.failed = 0, nil, nil }()
	err := prune(last)
	return len(o.listed) / nodeKeySize, err
}

// sweep deletes the orphans of versions before keep, and stops after about so many.
func (o *orphanage) sweep(keep int64, most int) error {
	b, due := o.DB.NewBatch(), 0
	defer b.Close()
	for ; due < len(o.lists) && o.lists[due] < keep && most > 0; due++ {
		key := orphansKey(o.lists[due])
		list, err := o.Get(key)
		for orphan := range slices.Chunk(list, nodeKeySize) {
			err, most = errors.Join(err, b.Delete(orphan)), most-1
		}
		if err := errors.Join(unreadable(err), b.Delete(key)); err != nil {
			return err
		}
	}
	if due == 0 {
		return nil
	}
	o.lists = o.lists[due:]
	return b.Write()
}

// Get remembers a failure during a pruning, after which iavl would take live nodes for orphans.
func (o *orphanage) Get(key []byte) ([]byte, error) {
	value, err := o.DB.Get(key)
	if err != nil && o.pruning != 0 {
		o.failed = err
	}
	return value, err
}

func (o *orphanage) NewBatch() iavldb.Batch            { return orphanBatch{o.DB.NewBatch(), o} }
func (o *orphanage) NewBatchWithSize(int) iavldb.Batch { return o.NewBatch() }

type orphanBatch struct {
	iavldb.Batch
	of *orphanage
}

func (b orphanBatch) Delete(key []byte) error {
	if b.of.pruning == 0 || len(key) != nodeKeySize || bytes.HasSuffix(key, []byte(rootSuffix)) {
		return b.Batch.Delete(key)
	}
	b.of.listed = append(b.of.listed, key...)
	return nil
}

// WriteSync does not sync a pruning: one that a crash undoes is done again.
func (b orphanBatch) WriteSync() error {
	o := b.of
	if o.pruning == 0 {
		return b.Batch.WriteSync()
	}
	if o.failed != nil {
		return o.failed
	}
	if len(o.listed) > 0 {
		if err := b.Set(orphansKey(o.pruning), o.listed); err != nil {
			return err
		}
		o.lists = append(o.lists, o.pruning)
	}
	return b.Write()
}
