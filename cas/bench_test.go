package cas

import (
	"fmt"
	"os"
	"testing"
)

func largeFile(b *testing.B) string { return writeFile(b, random(1, 256*mib)) }

func smallFiles(b *testing.B) string {
	const size = 4 << 10
	data, entries := random(1, 10_000*size), tree{}
	for i := range 10_000 {
		entries[fmt.Sprintf("%02d/%d", i%100, i)] = string(data[i*size:][:size])
	}
	return writeTree(b, entries)
}

// forInputs times an operation on a new store for each kind of input, which origin holds.
func forInputs(b *testing.B, run func(b *testing.B, s, origin *Store, o Object, path string)) {
	for _, input := range []struct {
		name string
		make func(*testing.B) string
	}{{"256MiB", largeFile}, {"10000x4KiB", smallFiles}} {
		b.Run(input.name, func(b *testing.B) {
			path, origin := input.make(b), newStore(b)
			o := putPath(b, origin, path, mine)
			b.SetBytes(o.Size)
			b.ReportAllocs()
			for b.Loop() {
				b.StopTimer()
				s := newStore(b)
				b.StartTimer()
				run(b, s, origin, o, path)
				b.StopTimer()
				check(s.Close())
				check(os.RemoveAll(s.home))
				b.StartTimer()
			}
		})
	}
}

func BenchmarkPut(b *testing.B) {
	forInputs(b, func(b *testing.B, s, _ *Store, _ Object, path string) { putPath(b, s, path, mine) })
}

func BenchmarkFetch(b *testing.B) {
	forInputs(b, func(b *testing.B, s, origin *Store, o Object, _ string) {
		must(s.Fetch(b.Context(), must(origin.Reader(o.CID, "lab")), o.CID, unlimited(mine)))
	})
}

func BenchmarkExport(b *testing.B) {
	forInputs(b, func(b *testing.B, s, origin *Store, o Object, _ string) {
		check(origin.Export(b.Context(), placeOf(origin, o), s.path("out"), ExportOptions{}))
	})
}
