package cas

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

// fetchAhead fetches o from one store into another, with a head start for x.
func fetchAhead(t *testing.T, from, to *Store, o Object, x *Export) {
	t.Helper()
	options := unlimited(mine)
	options.Export = x
	must(to.Fetch(t.Context(), spyOn(from, o), o.CID, options))
}

func beginExport(t *testing.T, s *Store) (x *Export, dest string) {
	dest = filepath.Join(t.TempDir(), "dest")
	x = must(s.BeginExport(dest, ExportOptions{}))
	t.Cleanup(x.Close)
	return x, dest
}

func TestExportIsWrittenDuringTheFetch(t *testing.T) {
	from, to, entries := newStore(t), newStore(t), variedTree()
	entries["once/small"], entries["once/large"] = "only here", string(random(7, 3<<20))
	entries["twice/a/f"], entries["twice/b/f"] = "in a folder that is repeated", "in a folder that is repeated"
	o := putPath(t, from, writeTree(t, entries), mine)
	x, dest := beginExport(t, to)
	fetchAhead(t, from, to, o, x)

	wantTree(t, filepath.Join(x.built(), "once"), tree{"small": entries["once/small"], "large": entries["once/large"]})
	early := must(os.Stat(filepath.Join(x.built(), "once/large")))
	check(x.Finish(t.Context(), placeOf(to, o)))
	wantTree(t, dest, entries)
	equal(t, "written once", os.SameFile(early, must(os.Stat(filepath.Join(dest, "once/large")))), true)
}

func TestHeadStartOfAnotherObjectIsDropped(t *testing.T) {
	from, to := newStore(t), newStore(t)
	wrong, right := putPath(t, from, writeTree(t, tree{"a": "wrong", "b": "wrong too"}), mine), putPath(t, from, writeTree(t, tree{"a": "right"}), mine)
	for _, last := range []Object{right, wrong} {
		x, dest := beginExport(t, to)
		fetchAhead(t, from, to, map[Object]Object{right: wrong, wrong: right}[last], x)
		fetchAhead(t, from, to, last, x)
		check(x.Finish(t.Context(), placeOf(to, right)))
		wantTree(t, dest, tree{"a": "right"})
		to = newStore(t)
	}
}

func TestResumedFetchExportsWhatWasInPlaceToo(t *testing.T) {
	from, to, data := newStore(t), newStore(t), random(8, 5<<20+17)
	o := putBytes(t, from, data, mine)
	x, dest := beginExport(t, to)
	options := unlimited(mine)
	options.Export = x
	_, err := to.Fetch(t.Context(), &spy{Source: spyOn(from, o), limit: 4}, o.CID, options)
	wantKind(t, err, fault.Unavailable)
	wantTree(t, x.work, nil)

	must(to.Fetch(t.Context(), &spy{Source: spyOn(from, o), limit: 3}, o.CID, options))
	wantFile(t, x.built(), data)
	check(x.Finish(t.Context(), placeOf(to, o)))
	wantFile(t, dest, data)
}

func TestHeadStartStaysInside(t *testing.T) {
	dag, s := blocks{}, newStore(t)
	for name, root := range hostileDAGs(dag) {
		x, dest := beginExport(t, s)
		options := unlimited(mine)
		options.Export = x
		if _, err := s.Fetch(t.Context(), dag, dag.folder(root.named("top").sized(0)).id, options); err == nil {
			t.Fatalf("%s was taken", name)
		}
		x.Close()
		wantTree(t, filepath.Dir(dest), nil)
	}
}
