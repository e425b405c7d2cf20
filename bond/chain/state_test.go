package chain

import (
	"bytes"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	dbm "github.com/cometbft/cometbft-db"
)

// spyDB counts atomic writes, and can fail reads.
type spyDB struct {
	dbm.DB
	writes int
	broken atomic.Bool
}

type spyBatch struct {
	dbm.Batch
	db *spyDB
}

func (db *spyDB) NewBatch() dbm.Batch { return spyBatch{db.DB.NewBatch(), db} }
func (b spyBatch) Write() error       { return errors.New("a write that is not durable") }

func (b spyBatch) WriteSync() error {
	b.db.writes++
	return b.Batch.WriteSync()
}

func (db *spyDB) Get(key []byte) ([]byte, error) {
	if db.broken.Load() {
		return nil, errors.New("bad sector")
	}
	return db.DB.Get(key)
}

func testState(t *testing.T, db *spyDB) *state {
	t.Helper()
	s, err := foundState(treeDB{db}, newCluster(t, "", time.Unix(1e9, 0)).genesis)
	check(t, err)
	return s
}

func commitState(t *testing.T, s *state) *snapshot {
	t.Helper()
	check(t, s.commit())
	snap, err := s.snapshot(Head{}, nil)
	check(t, errors.Join(err, s.prune()))
	return snap
}

func TestLargeVersionIsOneWrite(t *testing.T) {
	db := &spyDB{DB: dbm.NewMemDB()}
	s := testState(t, db)
	db.writes = 0
	for i := range 3000 {
		check(t, s.Set(fmt.Appendf(nil, "\xff%04d", i), make([]byte, 1000)))
	}
	snap := commitState(t, s)
	if db.writes != 1 {
		t.Fatalf("a version took %d writes", db.writes)
	}

	check(t, s.Set([]byte("\xff0000"), make([]byte, 1000)))
	if !bytes.Equal(commitState(t, s).hash, snap.hash) {
		t.Error("writing the same value changed the hash")
	}

	seen := 0
	err := snap.Scan([]byte("\xff"), nil, func(_, _ []byte) bool {
		seen++
		db.broken.Store(seen >= 10)
		return true
	})
	if err == nil {
		t.Fatalf("a scan that a failed read ended after %d records gave no error", seen)
	}
}

func TestPruningSparesLiveViews(t *testing.T) {
	db := &spyDB{DB: dbm.NewMemDB()}
	s := testState(t, db)
	// Version n sets ten records to n, but every third changes nothing.
	write := func(n int) *snapshot {
		for i := range 10 {
			check(t, s.Set(fmt.Appendf(nil, "\xff%d", i), fmt.Append(nil, n-n%3/2)))
		}
		runtime.GC()
		return commitState(t, s)
	}
	read := func(snap *snapshot) (all []byte) {
		if err := snap.Scan([]byte("\xff"), nil, func(_, v []byte) bool { all = append(all, v...); return true }); err != nil {
			t.Error(err)
		}
		return all
	}
	var latest atomic.Pointer[snapshot]
	latest.Store(write(0))
	var readers sync.WaitGroup
	readers.Go(func() {
		for snap := latest.Load(); snap != nil; snap = latest.Load() {
			if all := read(snap); !bytes.Equal(all, bytes.Repeat(all[:len(all)/10], 10)) {
				t.Errorf("a view mixes versions: %s", all)
			}
			time.Sleep(100 * time.Microsecond)
		}
	})

	var kept *snapshot
	for n := 1; n < 3*pruneStep; n++ {
		if latest.Store(write(n)); n == 42 {
			kept = latest.Load()
		}
	}
	if s.oldest == 1 || s.oldest > kept.tree.Version() {
		t.Errorf("the oldest version is %d, with a view of %d in use", s.oldest, kept.tree.Version())
	}
	if got := read(kept); !bytes.Equal(got, bytes.Repeat([]byte("42"), 10)) {
		t.Errorf("the kept view reads %s", got)
	}
	latest.Store(nil)
	readers.Wait()
	hash := write(3 * pruneStep).hash
	if behind := s.tree.Version() - s.oldest; behind > pruneStep {
		t.Errorf("%d old versions remain with no view of them", behind)
	}
	again, err := openState(treeDB{db})
	check(t, err)
	if again.oldest != s.oldest || !bytes.Equal(again.tree.Hash(), hash) {
		t.Errorf("reopened with oldest version %d, want %d, and hash %x, want %x", again.oldest, s.oldest, again.tree.Hash(), hash)
	}
}
