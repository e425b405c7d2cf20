package cas

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/fault"
)

func TestHolds(t *testing.T) {
	s := newStore(t)
	o := putBytes(t, s, []byte("kept"), Hold{Channel: "lab", Reason: Own, Label: "a.txt"})
	owed := Hold{Channel: "other", Reason: Owed}
	wantKind(t, failure(s.Reader(o.CID, "other")), fault.NotFound)
	check(s.AddHold(o.CID, owed))
	check(s.AddHold(o.CID, mine))
	s = reopen(t, s)
	var listed []Hold
	for held, err := range s.List() {
		check(err)
		equal(t, "object", held.Object, o)
		listed = append(listed, held.Holds...)
	}
	if want := []Hold{{"lab", Own, "a.txt"}, owed}; !slices.Equal(listed, want) {
		t.Fatalf("holds %v, want %v", listed, want)
	}
	r := must(s.Reader(o.CID, "other"))
	foreign := putBytes(t, s, []byte("another object"), theirs)
	wantKind(t, failure(r.Block(foreign.CID)), fault.NotFound)
	check(s.Release(foreign.CID, theirs))
	for range 2 {
		check(s.Release(o.CID, mine))
		must(r.Block(o.CID))
	}
	check(s.Release(o.CID, owed))
	check(s.Release(o.CID, owed))
	wantKind(t, failure(r.Block(o.CID)), fault.NotFound)
	wantKind(t, s.AddHold(o.CID, mine), fault.NotFound)
	wantEmpty(t, s)

	check(s.Close())
	if _, err := r.Block(o.CID); !errors.Is(err, kv.ErrClosed) {
		t.Fatalf("a closed store gives %v", err)
	}
}

func TestNewerFormatIsRefused(t *testing.T) {
	s := newStore(t)
	check(s.write(func(b *kv.Batch) error { b.Put(versionKey, []byte("2")); return nil }))
	check(s.Close())
	wantKind(t, failure(Open(s.home, Options{})), fault.Invalid, "upgrade")
}

func TestBytesAreStoredOnceAndOutliveOneUser(t *testing.T) {
	s, large := newStore(t), random(1, mib+1)
	entries := tree{"large": string(large), "small": "s"}
	first := putPath(t, s, writeTree(t, entries), mine)
	entries["more"] = "m"
	second := putPath(t, s, writeTree(t, entries), theirs)
	file := putBytes(t, s, large, mine)
	equal(t, "copies", len(readTree(s.path(sha1Dir))), 1)
	equal(t, "a whole object comes first", must(s.Locate(Name{SHA1: file.SHA1}, AnyChannel)).Root, file)
	check(s.Release(first.CID, mine))
	check(s.Release(file.CID, mine))
	wantTree(t, exported(t, s, placeOf(s, second)), entries)
	check(s.Release(second.CID, theirs))
	wantEmpty(t, s)
}

func TestSmallFilesLieOnceInAPack(t *testing.T) {
	s, entries := newStore(t), tree{}
	for i := range 400 {
		entries[fmt.Sprint(i)] = string(random(byte(i%200), 50_000))
	}
	o := putPath(t, s, writeTree(t, entries), mine)
	s = reopen(t, s)
	equal(t, "files in the pack", disk.Usage(s.path(packsDir))/500_000, 20)
	equal(t, "counted", s.Used(), disk.Usage(s.path(packsDir)))
	equal(t, "none in the index", disk.Usage(s.path(indexDir)) < mib, true)
	check(s.Release(o.CID, mine))
	wantEmpty(t, s)
}

func TestSecondFileWithOneSHA1(t *testing.T) {
	s, data, dag := newStore(t), random(1, 5000), blocks{}
	first := putBytes(t, s, data, mine)
	firstPath := must(s.Path(t.Context(), placeOf(s, first)))
	before := must(os.Stat(firstPath))
	second := must(s.Fetch(t.Context(), dag, dag.file(dag.raw(data[:9]), dag.raw(data[9:])).id, unlimited(mine)))
	equal(t, "SHA-1", second.SHA1, first.SHA1)
	equal(t, "second path", must(s.Path(t.Context(), placeOf(s, second))), s.path("cid", second.CID.String()))
	equal(t, "first untouched", os.SameFile(before, must(os.Stat(firstPath))), true)
	putBytes(t, s, data, mine)
	equal(t, "the name stays with the first", must(s.Locate(Name{SHA1: first.SHA1}, "lab")).Root, first)
	check(s.Release(first.CID, mine))
	wantFile(t, exported(t, s, must(s.Locate(Name{SHA1: first.SHA1}, "lab"))), data)
	check(s.Release(second.CID, mine))
	wantEmpty(t, s)
}

func TestDamageIsNoticedAndMendedByPut(t *testing.T) {
	s, data := newStore(t), make([]byte, 3*mib) // one block, three times
	o := putBytes(t, s, data, mine)
	p := placeOf(s, o)
	path := must(s.Path(t.Context(), p))
	for name, damage := range map[string]func(){
		"first repeat": func() { flip(path, 5) },
		"last repeat":  func() { flip(path, 3*mib-1) },
		"shortened":    func() { check(os.Chmod(path, 0o600)); check(os.Truncate(path, mib)) },
		"extended":     func() { check(os.Chmod(path, 0o600)); check(os.Truncate(path, 4*mib)) },
		"missing":      func() { check(os.RemoveAll(s.path(sha1Dir))) },
	} {
		t.Log(name)
		damage()
		wantKind(t, s.Check(t.Context(), o.CID, nil), fault.Corrupt, path)
		wantKind(t, failure(s.Path(t.Context(), p)), fault.Corrupt, o.SHA1.String())
		putBytes(t, s, data, mine)
		check(s.Check(t.Context(), o.CID, nil))
	}
}

func TestFreshFileIsStillChecked(t *testing.T) {
	s := newStore(t)
	o := must(s.PutStream(t.Context(), patterned(freshAbove), PutOptions{Hold: mine}))
	path := must(s.Path(t.Context(), placeOf(s, o)))
	afterTick(path)
	flip(path, 0)
	wantKind(t, failure(s.Path(t.Context(), placeOf(s, o))), fault.Corrupt)
}

func TestDamageInAPack(t *testing.T) {
	s, root := newStore(t), writeTree(t, tree{"dir/note": "text"})
	o := putPath(t, s, root, mine)
	p := placeOf(s, o, "dir", "note")
	flip(s.path(packName(must(s.root(o.CID, AnyChannel)).Set)), int64(len(packMagic)))
	wantKind(t, s.Check(t.Context(), o.CID, nil), fault.Corrupt, "dir/note")
	wantKind(t, failure(s.Path(t.Context(), p)), fault.Corrupt)
	putPath(t, s, root, mine)
	check(s.Check(t.Context(), o.CID, nil))
}

func TestLaidOutCopies(t *testing.T) {
	s, entries := newStore(t), variedTree()
	root := writeTree(t, entries)
	o := putPath(t, s, root, mine)
	small := must(s.Path(t.Context(), placeOf(s, o, "small")))
	folder := must(s.Path(t.Context(), placeOf(s, o)))
	equal(t, "folder", folder, s.path("trees", o.CID.String()))
	putPath(t, s, root, theirs)
	wantFile(t, small, []byte("alpha"))
	wantTree(t, folder, entries)

	flip(small, 0)
	flip(filepath.Join(folder, "again"), 0)
	wantFile(t, must(s.Path(t.Context(), placeOf(s, o, "small"))), []byte("alpha"))
	wantTree(t, must(s.Path(t.Context(), placeOf(s, o))), entries)

	equal(t, "freed", must(s.Collect(t.Context())) > 0, true)
	wantTree(t, s.path(treesDir), nil)
	check(s.Check(t.Context(), o.CID, nil))
	wantTree(t, must(s.Path(t.Context(), placeOf(s, o))), entries)
}

func TestReleaseAllTakesOnlyItsOwnHold(t *testing.T) {
	s := newStore(t)
	roots := make([]cid.Cid, 70)
	var wg sync.WaitGroup
	for i := range roots {
		wg.Go(func() { roots[i] = putBytes(t, s, fmt.Append(nil, i), mine).CID })
	}
	wg.Wait()
	check(s.AddHold(roots[7], theirs))
	check(s.ReleaseAll(append(roots, roots[0]), mine))
	s = loseIndex(t, s)
	equal(t, "objects left", len(listing(s)), 1)
	check(s.Check(t.Context(), roots[7], nil))
	check(s.ReleaseAll(roots, theirs))
	wantEmpty(t, s)
}

// Workers put, fetch, read and release objects that have blocks and files in
// common. Whatever a worker holds must be whole, whatever the others do.
func TestReleaseBesideOtherWork(t *testing.T) {
	t.Run("home", func(t *testing.T) { workBesideReleases(t, newStore(t)) })
	t.Run("bucket", func(t *testing.T) {
		b := newBucket(t)
		s := openWith(t, t.TempDir(), b.options())
		workBesideReleases(t, s)
		b.wantEmpty(t, s)
	})
}

func workBesideReleases(t *testing.T, s *Store) {
	origin, large := newStore(t), random(1, 70_000)
	var wg sync.WaitGroup
	for worker := range 6 {
		entries := tree{"large": string(large), "small": "common", "own": fmt.Sprint(worker % 2)}
		root, h := writeTree(t, entries), Hold{Channel: fmt.Sprint(worker / 2), Reason: Own + Reason(worker%2*2)}
		o := putPath(t, origin, root, mine)
		wg.Go(func() {
			for round := range 8 {
				if (round+worker)%2 == 0 {
					putPath(t, s, root, h)
				} else {
					must(s.Fetch(t.Context(), spyOn(origin, o), o.CID, unlimited(h)))
				}
				check(s.Check(t.Context(), o.CID, nil))
				must(s.Locate(Name{SHA1: sha1Of(large)}, h.Channel))
				// Only a bucket's local copy is Collect's to take.
				got, err := os.ReadFile(must(s.Path(t.Context(), placeOf(s, o, "small"))))
				if !bytes.Equal(got, []byte("common")) && (!s.remote || !errors.Is(err, os.ErrNotExist)) {
					t.Errorf("read %q: %v", got, err)
				}
				must(s.Path(t.Context(), placeOf(s, o)))
				equal(t, "damaged", must(s.Stat(o.CID)).Damaged, false)
				must(s.Collect(t.Context()))
				check(s.Release(o.CID, h))
			}
		})
	}
	wg.Wait()
	wantEmpty(t, s)
}
