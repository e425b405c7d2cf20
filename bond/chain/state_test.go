package chain

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cosmos/iavl"

	"github.com/surety-store/surety/bond"
)

// spyDB counts durable writes, and can fail reads.
type spyDB struct {
	dbm.DB
	writes int
	broken atomic.Bool
	failIn atomic.Int64 // reads, if it is positive
}

type spyBatch struct {
	dbm.Batch
	db *spyDB
}

func (db *spyDB) NewBatch() dbm.Batch { return spyBatch{db.DB.NewBatch(), db} }

func (b spyBatch) WriteSync() error {
	b.db.writes++
	return b.Batch.WriteSync()
}

func (db *spyDB) Get(key []byte) ([]byte, error) {
	if db.broken.Load() || db.failIn.Add(-1) == 0 {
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

// spareNodes returns how many more keys db has than the last version of s needs.
func spareNodes(db dbm.DB, s *state) int64 {
	keys, _ := strconv.ParseInt(db.Stats()["database.size"], 10, 64)
	return keys - (2*s.tree.Size() - 1)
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
	for n := 1; n < 96; n++ {
		if latest.Store(write(n)); n == 42 {
			kept = latest.Load()
		}
	}
	if first := s.orphans.lists[0]; first < 40 || first > kept.tree.Version() {
		t.Errorf("the oldest orphans are of version %d, with a view of %d in use", first, kept.tree.Version())
	}
	if got := read(kept); !bytes.Equal(got, bytes.Repeat([]byte("42"), 10)) {
		t.Errorf("the kept view reads %s", got)
	}
	if got := read(&snapshot{tree: kept.before}); !bytes.Equal(got, bytes.Repeat([]byte("40"), 10)) {
		t.Errorf("the state before it reads %s", got)
	}
	latest.Store(nil)
	readers.Wait()

	// A restart must not forget the orphans.
	before := s
	s, err := openState(treeDB{db})
	check(t, err)
	if s.oldest != before.oldest || !bytes.Equal(s.tree.Hash(), before.tree.Hash()) {
		t.Errorf("reopened with oldest version %d, want %d, and hash %x, want %x", s.oldest, before.oldest, s.tree.Hash(), before.tree.Hash())
	}
	for range 5 {
		write(100)
	}
	if spare := spareNodes(db, s); spare > 2 { // the references of two versions to their root
		t.Errorf("%d nodes remain with no view of them", spare)
	}
}

func TestTreeGoesOnWhenItIsLoadedAnew(t *testing.T) {
	db := &spyDB{DB: dbm.NewMemDB()}
	s := testState(t, db)
	first := s.tree
	for n := range renewEvery + 100 {
		check(t, s.Set([]byte("\xff"), fmt.Append(nil, min(n, renewEvery+90)/3)))
		commitUnseen(t, s)
	}
	if spare := spareNodes(db, s); spare > 2 || s.tree == first {
		t.Errorf("%d spare nodes remain; the tree is the first: %v", spare, s.tree == first)
	}
}

// commitUnseen commits as if no reader held an older view.
func commitUnseen(t *testing.T, s *state) {
	t.Helper()
	check(t, s.commit())
	s.held = []heldVersion{{version: s.tree.Version()}}
	check(t, s.prune())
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
			commitUnseen(t, s)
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
			for range 64 + random.IntN(9) {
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
		if spare := spareNodes(db, imported); spare > 3 {
			t.Fatalf("%d spare nodes remain", spare)
		}
	}
}

func TestTreeImportedFromAnIdleLedgerOpens(t *testing.T) {
	source := testState(t, &spyDB{DB: dbm.NewMemDB()})
	for n := range 60 {
		if n%10 == 4 {
			check(t, source.Set([]byte("\xff"), fmt.Append(nil, n)))
		}
		commitUnseen(t, source)
		db := treeDB{dbm.NewMemDB()}
		check(t, importTree(db, source.tree.Version(), source.tree.Hash(), func(add func([]treeNode) error) error {
			return exportTree(source.tree.ImmutableTree, add)
		}))
		for start := range 3 {
			s, err := openState(db)
			check(t, err)
			_, err = s.snapshot(Head{}, nil)
			check(t, err)
			for i := range 4 {
				if (n+start+i)%3 == 0 {
					check(t, s.Set([]byte("\xff"), fmt.Append(nil, start, i)))
				}
				snap := commitState(t, s)
				for _, tree := range []*iavl.ImmutableTree{snap.tree, snap.before} {
					check(t, scan(tree, nil, nil, func(_, _ []byte) bool { return true }))
				}
			}
		}
	}
}

func TestFailedReadPrunesNothingLive(t *testing.T) {
	for read, failed := int64(1), true; failed; read++ {
		db := &spyDB{DB: dbm.NewMemDB()}
		s := testState(t, db)
		for n := range 3 {
			for i := n; i < 12; i += 1 + 3*n {
				check(t, s.Set(fmt.Appendf(nil, "\xff%02d", i), fmt.Append(nil, n)))
			}
			commitUnseen(t, s)
		}
		check(t, errors.Join(s.commit(), s.load()))
		s.held = []heldVersion{{version: s.tree.Version()}}
		db.failIn.Store(read)
		err := s.prune()
		if failed = db.failIn.Swap(0) <= 0; failed != (err != nil) {
			t.Fatalf("with read %d failing, the pruning gave %v", read, err)
		}
		s, err = openState(treeDB{db})
		check(t, err)
		commitUnseen(t, s)
		check(t, s.load())
		check(t, s.Scan(nil, nil, func(_, _ []byte) bool { return true }))
	}
}

func TestOldViewsExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := testState(t, &spyDB{DB: dbm.NewMemDB()})
		kept := commitState(t, s)
		for n := range 20 {
			check(t, s.Set([]byte("\xff"), fmt.Append(nil, n)))
			commitState(t, s)
		}
		if _, err := bond.NewView(kept).Channel(); err != nil || s.orphans.lists[0] != kept.tree.Version() {
			t.Fatalf("a recent view gives %v, and the orphans of %v are kept", err, s.orphans.lists)
		}
		time.Sleep(viewLife)
		commitState(t, s)
		if _, err := bond.NewView(kept).Channel(); !errors.Is(err, errExpiredView) || slices.Contains(s.orphans.lists, kept.tree.Version()) {
			t.Fatalf("an old view gives %v, and the orphans of %v are kept", err, s.orphans.lists)
		}
	})
}
