package kv

import (
	"context"
	"errors"

	"github.com/cockroachdb/pebble/v2"
	pebbleds "github.com/ipfs/go-ds-pebble"
)

// Damage returns the first damage that a read has met, or nil.
func (db *DB) Damage() error {
	if damage := db.damage.Load(); damage != nil {
		return *damage
	}
	return nil
}

// Verify reads every pair, which checks the checksums of the tables. It calls
// between after each few thousand, and ends if that fails.
func (db *DB) Verify(between func() error) error {
	const pairsAtOnce = 1 << 14
	for from := []byte("/"); from != nil; {
		err := db.use(func(_ context.Context, ds *pebbleds.Datastore) error {
			it, err := ds.DB.NewIter(&pebble.IterOptions{LowerBound: from})
			if err != nil {
				return err
			}
			from = nil
			for n, ok := 0, it.First(); ok && err == nil; n, ok = n+1, it.Next() {
				if n == pairsAtOnce {
					from = append(from, it.Key()...)
					break
				}
				_, err = it.ValueAndErr()
			}
			return errors.Join(err, it.Close())
		})
		if err == nil {
			err = between()
		}
		if err != nil {
			return err
		}
	}
	return nil
}
