package cas

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/iotest"

	"github.com/surety-store/surety/internal/fault"
)

func TestTreeRoundTrip(t *testing.T) {
	s, entries := newStore(t), variedTree()
	link := filepath.Join(t.TempDir(), "link")
	check(os.Symlink(writeTree(t, entries), link))
	var done, total int64
	o := must(s.Put(t.Context(), link, PutOptions{Hold: mine, Progress: func(d, all int64) { done, total = d, all }}))
	equal(t, "size", o.Size, 10+100_000+2*(2*mib+5)+5+5+6)
	equal(t, "progress", [2]int64{done, total}, [2]int64{o.Size, o.Size})
	equal(t, "files in the fan-out", len(readTree(s.path(sha1Dir))), 2)

	s = reopen(t, s)
	check(s.Check(t.Context(), o.CID, nil))
	wantTree(t, exported(t, s, placeOf(s, o)), entries)
	wantTree(t, must(s.Path(t.Context(), placeOf(s, o))), entries)
	for _, name := range []string{"small", "empty", "tail", "a/medium", "b/large"} {
		data := []byte(entries[name])
		p := must(s.Locate(Name{SHA1: sha1Of(data)}, "lab"))
		equal(t, "by path", must(s.Locate(must(ParseName(o.URI("")+"/"+name)), "lab")), p)
		equal(t, "by CID", must(s.Locate(Name{CID: p.CID}, "lab")), p)
		equal(t, "place", p, Place{Root: o, CID: p.CID, Length: int64(len(data))})
		wantFile(t, must(s.Path(t.Context(), p)), data)
		wantKind(t, failure(s.Locate(Name{CID: p.CID}, "other")), fault.NotFound)
		wantKind(t, failure(s.Locate(Name{SHA1: sha1Of(data)}, "")), fault.NotFound)
	}
	sub := placeOf(s, o, "a", "b")
	equal(t, "a folder by CID", must(s.Locate(Name{CID: sub.CID}, "lab")), Place{Root: o, CID: sub.CID, Dir: true})
	wantKind(t, failure(s.Locate(Name{CID: o.CID, Path: []string{"a", "absent"}}, "lab")), fault.NotFound, `"absent"`)
	wantKind(t, failure(s.Locate(Name{CID: o.CID, Path: []string{"a", "up", "small"}}, "lab")), fault.NotFound, "not a folder")
	check(s.Release(o.CID, mine))
	wantEmpty(t, s)
}

func TestPutSkipsSpecialFilesAndTheHome(t *testing.T) {
	root := writeTree(t, tree{"file": "x"})
	check(syscall.Mkfifo(filepath.Join(root, "fifo"), 0o600))
	s := openAt(t, filepath.Join(root, "home"))
	skipped := map[string]string{}
	o := must(s.Put(t.Context(), root, PutOptions{Hold: mine, Skipped: func(path, kind string) { skipped[filepath.Base(path)] = kind }}))
	if !maps.Equal(skipped, map[string]string{"fifo": "pipe", "home": "store's home"}) {
		t.Fatalf("skipped %q", skipped)
	}
	wantTree(t, exported(t, s, placeOf(s, o)), tree{"file": "x"})
	for _, name := range []string{"fifo", "home", "home/tmp", "absent"} {
		wantKind(t, failure(s.Put(t.Context(), filepath.Join(root, name), PutOptions{Hold: mine})), fault.Invalid, name)
	}
}

func TestUnreadableFile(t *testing.T) {
	s, root := newStore(t), writeTree(t, tree{"a": "x", "secret": "y"})
	put := func(path string) error { return failure(s.Put(t.Context(), path, PutOptions{Hold: mine})) }
	check(os.Chmod(filepath.Join(root, "secret"), 0))
	if os.Geteuid() != 0 { // root reads anything
		wantKind(t, put(root), fault.Other, "secret", "permission denied")
	}
	wantKind(t, put(filepath.Join(root, "a", "b")), fault.Other, "cannot read", "not a directory")
	wantEmpty(t, s)
}

func TestFileThatChangesIsNotStored(t *testing.T) {
	for name, change := range map[string]func(path string){
		"overwritten": func(path string) { flip(path, 0) },
		"shortened":   func(path string) { check(os.Truncate(path, 2*mib)) },
		"extended":    func(path string) { check(os.Truncate(path, 9*mib)) },
	} {
		t.Run(name, func(t *testing.T) {
			s, path := newStore(t), writeFile(t, random(1, 4*mib))
			var once sync.Once
			err := failure(s.Put(t.Context(), filepath.Dir(path), PutOptions{Hold: mine, Progress: func(int64, int64) {
				once.Do(func() { afterTick(path); change(path) })
			}}))
			wantKind(t, err, fault.Other, "changed while it was read")
			wantEmpty(t, s)
		})
	}
}

// afterTick returns once the file system's clock has passed the last change of path.
func afterTick(path string) {
	probe := must(os.CreateTemp("", "tick"))
	defer os.Remove(probe.Name())
	defer probe.Close()
	must(probe.WriteString("x"))
	start := must(probe.Stat()).ModTime()
	for !must(probe.Stat()).ModTime().After(start) || must(os.Stat(path)).ModTime().After(must(probe.Stat()).ModTime()) {
		must(probe.WriteAt([]byte("x"), 0))
	}
}

func TestFailedPutLeavesNothing(t *testing.T) {
	s := newStore(t)
	cut := io.MultiReader(patterned(3*mib+1), iotest.ErrReader(io.ErrUnexpectedEOF))
	if _, err := s.PutStream(t.Context(), cut, PutOptions{Hold: mine}); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Fatalf("a stream that was cut off gives %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := s.Put(ctx, writeTree(t, variedTree()), PutOptions{Hold: mine, Progress: func(done, _ int64) {
		if done > 3*mib {
			cancel()
		}
	}})
	if !errors.Is(err, context.Canceled) {
		t.Fatalf("a cancelled put gives %v", err)
	}
	for _, h := range []Hold{{}, shared, {Channel: AnyChannel, Reason: Own}} {
		wantKind(t, failure(s.PutStream(t.Context(), patterned(1), PutOptions{Hold: h})), fault.Invalid)
	}
	wantEmpty(t, s)
}

func TestPages(t *testing.T) {
	s, data := newStore(t), random(1, pageSize+3*mib)
	o := putBytes(t, s, data, mine)
	pages := []SHA1{sha1Of(data[:pageSize]), sha1Of(data[pageSize:])}
	if got := must(s.Pages(o.CID)); !slices.Equal(got, pages) {
		t.Fatalf("pages %v, want %v", got, pages)
	}
	p := must(s.Locate(Name{SHA1: pages[1]}, "lab"))
	equal(t, "place", p, Place{Root: o, CID: o.CID, Offset: pageSize, Length: 3 * mib, Page: true})
	wantFile(t, must(s.Path(t.Context(), p)), data[pageSize:])
	wantFile(t, exported(t, s, p), data[pageSize:])

	other, src := newStore(t), spyOn(s, o)
	page := must(other.FetchPage(t.Context(), src, p, unlimited(mine)))
	equal(t, "the page's name", page.SHA1, pages[1])
	equal(t, "blocks asked for", src.total, 1+4)
	check(other.Release(page.CID, mine))
	p.Length++
	wantKind(t, failure(other.FetchPage(t.Context(), src, p, unlimited(mine))), fault.Invalid)
	wantKind(t, failure(other.FetchPage(t.Context(), src, p, FetchOptions{Hold: mine, MaxSize: 5, MaxDAGSize: -1})), fault.Refused)
	wantEmpty(t, other)

	// A tree may have a file's manifest as a file too.
	manifest := must(s.Locate(Name{SHA1: o.Manifest}, "lab"))
	var text bytes.Buffer
	check(Read(t.Context(), src, manifest.CID, 0, -1, &text))
	both := putPath(t, other, writeTree(t, tree{"data": string(data), "manifest": text.String()}), shared)
	check(other.Check(t.Context(), both.CID, nil))
	equal(t, "a page in a tree", must(other.Locate(Name{SHA1: pages[1]}, "lab")).Root, both)
	check(s.Release(o.CID, mine))
	wantEmpty(t, s)
}

func TestManifestOfSeveralBlocks(t *testing.T) {
	s := newStore(t)
	d := must(s.newDraft(""))
	root := must(buildInline([]byte("stands for 400 GB"), d.addInline))
	it := item{Top: true, SHA1: SHA1{1}, Size: 20_000 * pageSize, Pages: make([]SHA1, 20_000)}
	o := must(d.addFile(root, it))
	check(d.commit(t.Context(), o, mine, ""))
	p := must(s.Locate(Name{SHA1: o.Manifest}, "lab"))
	equal(t, "more than a block", p.Length > mib, true)
	wantFile(t, exported(t, s, p), it.manifest())
}

func TestSharing(t *testing.T) {
	s, data := newStore(t), random(1, 3*mib)
	path := writeFile(t, data)
	o := putPath(t, s, path, shared)
	wantTree(t, s.path(sha1Dir), nil)
	p := placeOf(s, o)
	equal(t, "path", must(s.Path(t.Context(), p)), path)
	wantKind(t, s.AddHold(o.CID, mine), fault.NotFound)

	afterTick(path)
	flip(path, mib+7)
	r := must(s.Reader(o.CID, "lab"))
	leaves := must(must(r.Block(o.CID)).Links())
	equal(t, "an unchanged block", string(must(r.Block(leaves[0].CID)).Bytes()), string(data[:mib]))
	wantKind(t, failure(r.Block(leaves[1].CID)), fault.Corrupt)
	wantKind(t, failure(s.Path(t.Context(), p)), fault.Corrupt, path)
	changed, err := s.Locate(Name{SHA1: o.SHA1}, "lab")
	wantKind(t, err, fault.Corrupt, path)
	equal(t, "the place of a changed file", changed, p)
	afterTick(path)
	flip(path, mib+7)
	equal(t, "once restored", placeOf(s, o), p)

	moved := filepath.Join(t.TempDir(), "moved")
	check(os.Rename(path, moved))
	wantKind(t, failure(r.Block(leaves[0].CID)), fault.Corrupt)
	putPath(t, s, moved, shared)
	equal(t, "shared again", must(s.Stat(o.CID)).Linked, moved)
	must(r.Block(leaves[0].CID))

	putPath(t, s, moved, mine)
	putPath(t, s, moved, shared)
	check(s.Release(o.CID, mine))
	check(os.Remove(moved))
	equal(t, "once put", must(s.Stat(o.CID)).Linked, "")
	wantFile(t, must(s.Path(t.Context(), p)), data)
	check(s.Release(o.CID, shared))
	wantEmpty(t, s)
}

func TestSharedTreeIsFetchedIntoTheStore(t *testing.T) {
	s, entries := newStore(t), variedTree()
	root := writeTree(t, entries)
	o := putPath(t, s, root, shared)
	equal(t, "a small file", must(s.Path(t.Context(), placeOf(s, o, "名前"))), filepath.Join(root, "名前"))
	equal(t, "object", must(s.Fetch(t.Context(), blocks{}, o.CID, unlimited(mine))), o)
	check(os.RemoveAll(root))
	wantTree(t, exported(t, s, placeOf(s, o)), entries)

	root = writeTree(t, tree{"kept": "a", "edited": "b"})
	o = putPath(t, s, root, shared)
	check(os.WriteFile(filepath.Join(root, "edited"), []byte("c"), 0o600))
	wantKind(t, s.Check(t.Context(), o.CID, nil), fault.Corrupt, "edited")
	wantFile(t, exported(t, s, placeOf(s, o, "kept")), []byte("a"))
	check(s.Release(o.CID, shared))
	if _, err := os.Stat(filepath.Join(root, "kept")); errors.Is(err, fs.ErrNotExist) {
		t.Fatal("a release removed a shared file")
	}
}
