package kv

import (
	"context"

	"github.com/ipfs/go-datastore"
	pebbleds "github.com/ipfs/go-ds-pebble"
)

// Batch is writes that take effect together. The zero value is empty.
type Batch struct {
	ops  []op
	size int
}

type op struct {
	key    string
	value  []byte
	delete bool
}

// Put sets key. The batch keeps value until it is written.
func (b *Batch) Put(key string, value []byte) {
	b.ops = append(b.ops, op{key: key, value: value})
	b.size += len(key) + len(value)
}

// Delete removes key, if it is there.
func (b *Batch) Delete(key string) {
	b.ops = append(b.ops, op{key: key, delete: true})
	b.size += len(key)
}

// Size returns the bytes of the batch's keys and values.
func (b *Batch) Size() int { return b.size }

// Write applies b and, if that succeeds, empties it.
func (db *DB) Write(b *Batch) error {
	if err := db.openForWriting(); err != nil {
		return err
	}
	return db.use(func(ctx context.Context, ds *pebbleds.Datastore) error {
		if err := db.writable(b.size); err != nil {
			return err
		}
		batch, err := ds.Batch(ctx)
		if err != nil {
			return err
		}
		for _, op := range b.ops {
			if key := datastore.RawKey(op.key); op.delete {
				err = batch.Delete(ctx, key)
			} else {
				err = batch.Put(ctx, key, op.value)
			}
			if err != nil {
				return err
			}
		}
		if err := batch.Commit(ctx); err != nil {
			return err
		}
		clear(b.ops)
		b.ops, b.size = b.ops[:0], 0
		return nil
	})
}
