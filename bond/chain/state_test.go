package chain

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	dbm "github.com/cometbft/cometbft-db"

	"github.com/surety-store/surety/bond"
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
	var hash []byte
	for n := range 5 { // each takes a bounded share of the backlog
		hash = write(3*pruneStep + n).hash
	}
	if behind := s.tree.Version() - s.oldest; behind > pruneStep {
		t.Errorf("%d old versions remain with no view of them", behind)
	}
	again, err := openState(treeDB{db})
	check(t, err)
	if again.oldest != s.oldest || !bytes.Equal(again.tree.Hash(), hash) {
		t.Errorf("reopened with oldest version %d, want %d, and hash %x, want %x", again.oldest, s.oldest, again.tree.Hash(), hash)
	}
}

// An imported tree must go on as its source does, and be pruned to the same size.
func TestImportedTreeGoesOn(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	step := func(states ...*state) {
		for range random.IntN(3) * random.IntN(8) { // often nothing, so that versions share a root
			key, value := fmt.Appendf(nil, "\xff%d", random.IntN(200)), fmt.Append(nil, random.Int())
			remove := random.IntN(3) == 0
			for _, s := range states {
				if remove {
					check(t, s.Delete(key))
				} else {
					check(t, s.Set(key, value))
				}
			}
		}
		for _, s := range states {
			check(t, s.commit())
			s.held = []heldVersion{{version: s.tree.Version()}}
			check(t, s.prune())
		}
	}
	source := testState(t, &spyDB{DB: dbm.NewMemDB()})
	for range 20 {
		db := dbm.NewMemDB()
		check(t, importTree(treeDB{db}, source.tree.Version(), source.tree.Hash(), func(add func([]treeNode) error) error {
			return exportTree(source.tree.ImmutableTree, add)
		}))
		for range 2 {
			imported, err := openState(treeDB{db})
			check(t, err)
			for range 2*pruneStep + random.IntN(9) {
				step(source, imported)
			}
		}
		imported, err := openState(treeDB{db})
		check(t, errors.Join(err, imported.Scan(nil, nil, func(_, _ []byte) bool { return true })))
		if !bytes.Equal(imported.tree.Hash(), source.tree.Hash()) {
			t.Fatal("the trees differ")
		}
		check(t, imported.tree.DeleteVersionsTo(imported.tree.Version()-1))
		// It may keep a reference to the root, and the root that it was imported with.
		if nodes, _ := strconv.ParseInt(db.Stats()["database.size"], 10, 64); nodes > 2*imported.tree.Size()+2 {
			t.Fatalf("%d records take %d nodes", imported.tree.Size(), nodes)
		}
	}
}

func TestOldViewsExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := testState(t, &spyDB{DB: dbm.NewMemDB()})
		kept := commitState(t, s)
		for range 3 * pruneStep {
			commitState(t, s)
		}
		if _, err := bond.NewView(kept).Channel(); err != nil || s.oldest > 1 {
			t.Fatalf("a recent view gives %v, and versions are pruned up to %d", err, s.oldest)
		}
		time.Sleep(viewLife)
		commitState(t, s)
		if _, err := bond.NewView(kept).Channel(); !errors.Is(err, errExpiredView) || s.oldest <= kept.tree.Version() {
			t.Fatalf("an old view gives %v, and versions are pruned up to %d", err, s.oldest)
		}
	})
}
