package cas

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

func candidate(t *testing.T, data []byte) Candidate {
	return Candidate{Path: writeFile(t, data), SHA1: sha1Of(data), Size: int64(len(data))}
}

func TestAdoptOutlivesTheSource(t *testing.T) {
	s, large := newStore(t), random(1, pageSize+5)
	files := []Candidate{candidate(t, large[pageSize:]), candidate(t, large), candidate(t, nil), candidate(t, []byte("rotten")), {Path: filepath.Join(t.TempDir(), "gone")}}
	files[3].SHA1 = sha1Of([]byte("sound"))
	before := must(os.Stat(files[1].Path))

	got := must(s.Adopt(t.Context(), files, nil))
	equal(t, "the file", got[1], Adoption{Root: putBytes(t, newStore(t), large, mine)})
	equal(t, "its page", got[0], Adoption{Root: got[1].Root, Known: true})
	check(got[2].Err)
	wantKind(t, got[3].Err, fault.Corrupt, sha1Of([]byte("rotten")).String())
	wantKind(t, got[4].Err, fault.Other, "gone")
	wantKind(t, failure(s.Locate(Name{SHA1: sha1Of([]byte("rotten"))}, AnyChannel)), fault.NotFound)
	wantKind(t, failure(s.Locate(Name{SHA1: files[1].SHA1}, "lab")), fault.NotFound)
	equal(t, "again", must(s.Adopt(t.Context(), files[1:2], nil))[0].Known, true)
	equal(t, "temporary files", len(must(os.ReadDir(s.path(tmpDir)))), 0)

	after := must(os.Stat(files[1].Path))
	equal(t, "mode", after.Mode(), before.Mode())
	equal(t, "time", after.ModTime(), before.ModTime())
	stored := must(s.Path(t.Context(), placeOf(s, got[1].Root)))
	if info := must(os.Stat(stored)); !os.SameFile(info, after) && info.Mode().Perm()&0o222 != 0 {
		t.Error("it is neither a hard link nor a read-only reflink")
	}
	check(os.Remove(files[1].Path))
	s = reopen(t, s)
	check(s.Check(t.Context(), got[1].Root.CID, nil))
	wantFile(t, stored, large)
	for _, a := range got[1:3] {
		check(s.Release(a.Root.CID, Hold{Reason: Own}))
	}
	wantEmpty(t, s)
	wantFile(t, files[2].Path, nil)
}

func TestAdoptInPlaceAndThenForGood(t *testing.T) {
	s, c := newStore(t), candidate(t, []byte("linked"))
	c.InPlace = true
	first := must(s.Adopt(t.Context(), []Candidate{c}, nil))[0]
	equal(t, "outside", first.Outside, true)
	equal(t, "again", must(s.Adopt(t.Context(), []Candidate{c}, nil))[0], Adoption{Root: first.Root, Known: true, Outside: true})
	c.InPlace = false
	equal(t, "taken in", must(s.Adopt(t.Context(), []Candidate{c}, nil))[0], Adoption{Root: first.Root})
	equal(t, "outside path", must(s.Stat(first.Root.CID)).Linked, "")
}

func TestAdoptKeepsWhatWasOnlyCached(t *testing.T) {
	s, data, cached := newStore(t), []byte("cached"), Hold{Channel: "lab", Reason: Cached}
	o := putBytes(t, s, data, cached)
	must(s.Adopt(t.Context(), []Candidate{candidate(t, data)}, nil))
	check(s.Release(o.CID, cached))
	check(s.Check(t.Context(), o.CID, nil))
}

func TestAdmittingAGroupLeavesAdoptedSourcesAlone(t *testing.T) {
	s := newStore(t)
	for _, mode := range []os.FileMode{0o400, 0o600, 0o644} {
		c := candidate(t, []byte(mode.String()))
		check(os.Chmod(c.Path, mode))
		check(must(s.Adopt(t.Context(), []Candidate{c}, nil))[0].Err)
		check(s.Admit(os.Getgid()))
		equal(t, "mode", must(os.Stat(c.Path)).Mode(), mode)
	}
}

func TestExportParts(t *testing.T) {
	s := newStore(t)
	file := placeOf(s, putBytes(t, s, []byte("one"), mine))
	dest := filepath.Join(t.TempDir(), "out")
	wantKind(t, s.ExportParts(t.Context(), []Part{{"../a", file}}, dest, ExportOptions{}), fault.Invalid)
	wantKind(t, s.ExportParts(t.Context(), []Part{{"a", file}, {"a", file}}, dest, ExportOptions{}), fault.Invalid)
	equal(t, "what failures left", len(must(os.ReadDir(filepath.Dir(dest)))), 0)
	check(s.ExportParts(t.Context(), []Part{{"a", file}, {Path: "d"}, {"d/b", file}}, dest, ExportOptions{}))
	wantFile(t, filepath.Join(dest, "d", "b"), []byte("one"))
}
