package cas

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/fault"
)

func listing(s *Store) map[cid.Cid]Held {
	all := map[cid.Cid]Held{}
	for held, err := range s.List() {
		check(err)
		all[held.CID] = held
	}
	return all
}

func wantListing(t testing.TB, s *Store, want map[cid.Cid]Held) {
	t.Helper()
	if got := listing(s); !reflect.DeepEqual(got, want) {
		t.Fatalf("the store has\n%v\nwant\n%v", got, want)
	}
}

func releaseAll(s *Store) {
	for id, held := range listing(s) {
		for _, h := range held.Holds {
			check(s.Release(id, h))
		}
	}
}

// fillVariously gives a store objects of every kind, and removes one again.
func fillVariously(t *testing.T, s *Store) {
	data, dag := random(1, 5000), blocks{}
	folder := putPath(t, s, writeTree(t, variedTree()), Hold{Reason: Own, Label: "folder"})
	must(s.Path(t.Context(), placeOf(s, folder, "small")))
	must(s.Path(t.Context(), placeOf(s, folder, "a")))
	file := putBytes(t, s, data, Hold{Channel: "lab", Reason: Owed, Label: "first"})
	check(errors.Join(s.AddHold(file.CID, theirs), s.AddHold(file.CID, mine), s.Release(file.CID, theirs)))
	for _, foreign := range []ref{
		dag.file(dag.fileWith(data[:9]), dag.raw(data[9:])), // with the SHA-1 of the first
		dag.folder(dag.fileWith([]byte("wrapped")).named("w"), dag.fileWith(data[:7], dag.raw(random(2, 70_000))).named("odd")),
	} {
		must(s.Fetch(t.Context(), dag, foreign.id, unlimited(theirs)))
	}
	graph := dag.document(cid.DagCBOR, dag.file(dag.raw(random(3, 70_000)), dag.raw(nil)).named("file"))
	must(s.PutCARStream(t.Context(), bytes.NewReader(dag.car(graph)), cid.Undef, PutOptions{Hold: mine}))
	putPath(t, s, writeTree(t, numberedFiles(300)), shared)
	putPath(t, s, writeFile(t, []byte("shared")), shared)
	putBytes(t, s, nil, mine)
	check(s.Release(putBytes(t, s, []byte("removed"), mine).CID, mine))
}

func inIndex(s *Store, pattern string, harm func(path string)) {
	paths := must(filepath.Glob(s.path(indexDir, pattern)))
	if len(paths) == 0 {
		panic("the index has no " + pattern)
	}
	for _, path := range paths {
		harm(path)
	}
}

func TestLostIndexIsRebuilt(t *testing.T) {
	s := newStore(t)
	old := filepath.Join(t.TempDir(), "old")
	gone := putBytes(t, s, []byte("in an old index"), mine)
	check(s.Close())
	check(os.CopyFS(old, os.DirFS(s.path(indexDir))))
	s = reopen(t, s)
	check(s.Release(gone.CID, mine))
	fillVariously(t, s)
	want, used := listing(s), s.Used()
	halve := func(path string) { check(os.Truncate(path, must(os.Stat(path)).Size()/2)) }
	for i, harm := range []func(){
		func() { check(os.RemoveAll(s.path(indexDir))) },
		func() { inIndex(s, "*.log", halve) },
		func() { inIndex(s, "*", func(path string) { check(os.Truncate(path, 0)) }) },
		func() { check(errors.Join(os.RemoveAll(s.path(indexDir)), os.Rename(old, s.path(indexDir)))) },
		func() {
			check(reopen(t, s).Close()) // which turns the log into a table
			inIndex(s, "*.sst", func(path string) { flip(path, 20) })
		},
	} {
		check(s.Close())
		harm()
		s = reopen(t, s)
		wantListing(t, s, want)
		equal(t, "bytes in use", s.Used(), used)
		equal(t, "indexes set aside", len(must(filepath.Glob(s.path("index.damaged-*")))), i)
	}
	for id := range want {
		check(s.Check(t.Context(), id, nil))
	}
	equal(t, "the first keeps the name", want[must(s.Locate(Name{SHA1: sha1Of(random(1, 5000))}, AnyChannel)).CID].Holds[0].Label, "first")
	wantFile(t, exported(t, s, must(s.Locate(Name{SHA1: sha1Of([]byte("script"))}, AnyChannel))), []byte("script"))
	putBytes(t, s, []byte("a new set"), mine)
	releaseAll(s)
	wantEmpty(t, s)
}

func loseIndex(t testing.TB, s *Store) *Store {
	check(errors.Join(s.Close(), os.RemoveAll(s.path(indexDir))))
	return openAt(t, s.home)
}

func TestRebuildKnowsLaidOutPagesAndQuarantine(t *testing.T) {
	s, data := newStore(t), random(1, pageSize+1)
	large, rotten := putBytes(t, s, data, mine), putBytes(t, s, data[:9], mine)
	for _, name := range []SHA1{large.Manifest, sha1Of(data[pageSize:])} {
		must(s.Path(t.Context(), must(s.Locate(Name{SHA1: name}, "lab"))))
	}
	flip(finalPath(s, data[:9]), 0)
	wantKind(t, s.Check(t.Context(), rotten.CID, nil), fault.Corrupt)
	want := listing(s)
	s = loseIndex(t, s)
	wantListing(t, s, want)
	wantDamaged(t, s, rotten)
	releaseAll(s)
	wantEmpty(t, s)
}

func TestFilesWithoutRecordsAreKept(t *testing.T) {
	s, owed := newStore(t), Hold{Channel: "lab", Reason: Owed, Label: "name"}
	folder, file := putPath(t, s, writeTree(t, variedTree()), owed), putBytes(t, s, []byte("file"), owed)
	putBytes(t, s, []byte("rotten"), owed)
	flip(finalPath(s, []byte("rotten")), 0)
	check(os.Rename(s.path(recordName(file.CID)), s.path("record")))
	check(os.RemoveAll(s.path(recordsDir)))
	check(os.MkdirAll(filepath.Dir(s.path(recordName(file.CID))), 0o700))
	check(os.Rename(s.path("record"), s.path(recordName(file.CID))))
	flip(s.path(recordName(file.CID)), 40)
	want := map[cid.Cid]Held{
		folder.CID: {Object: folder, Holds: []Hold{{Reason: Own, Label: "name"}}},
		file.CID:   {Object: file, Holds: []Hold{{Reason: Own}}},
	}
	for range 2 {
		s = loseIndex(t, s)
		wantListing(t, s, want)
	}
	wantTree(t, exported(t, s, placeOf(s, folder)), variedTree())
	check(os.Remove(s.path(quarantineDir, sha1Of([]byte("rotten")).String())))
	releaseAll(s)
	wantEmpty(t, s)
}

func TestTornPackIsDamageAndKeepsLargeFiles(t *testing.T) {
	s, root := newStore(t), writeTree(t, tree{"small": "s", "large": string(random(1, 100_000))})
	o := putPath(t, s, root, mine)
	r := must(s.root(o.CID, AnyChannel))
	flip(s.path(packName(r.Set)), r.Pack-20)
	wantKind(t, s.Check(t.Context(), o.CID, nil), fault.Corrupt, packsDir)
	s = loseIndex(t, s)
	wantDamaged(t, s, o)
	wantFile(t, exported(t, s, must(s.Locate(Name{SHA1: sha1Of(random(1, 100_000))}, ""))), random(1, 100_000))
	putPath(t, s, root, mine)
	wantDamaged(t, s)
	releaseAll(s)
	wantEmpty(t, s)
}

// A crash can come after the index has a change and before the record does.
func TestRecordsCatchUpAtTheStart(t *testing.T) {
	s := newStore(t)
	var objects []Object
	for i := range 2 {
		objects = append(objects, putBytes(t, s, fmt.Append(nil, i), mine))
	}
	check(s.AddHold(objects[1].CID, theirs))
	for _, o := range objects {
		check(s.update(func(b *kv.Batch) error { return failure(s.dropHold(b, o.CID, mine)) }))
	}
	wantListing(t, loseIndex(t, reopen(t, s)), map[cid.Cid]Held{objects[1].CID: {Object: objects[1], Holds: []Hold{theirs}}})
}
