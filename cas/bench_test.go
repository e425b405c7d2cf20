package cas

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"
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

// BenchmarkManyObjects fetches 4,000 small objects, 64 at a time, and releases
// them beside a writer. It reports each half's time for an object, and the longest put.
func BenchmarkManyObjects(b *testing.B) {
	const objects, atOnce = 4000, 64
	dag, roots := blocks{}, make([]cid.Cid, objects)
	for i := range roots {
		roots[i] = dag.raw(fmt.Appendf(make([]byte, 1000), "%d", i)).id
	}
	for b.Loop() {
		s := newStore(b)
		for half, roots := range [][]cid.Cid{roots[:objects/2], roots[objects/2:]} {
			var g errgroup.Group
			g.SetLimit(atOnce)
			start := time.Now()
			for _, root := range roots {
				g.Go(func() error { return failure(s.Fetch(b.Context(), dag, root, unlimited(mine))) })
			}
			check(g.Wait())
			b.ReportMetric(float64(time.Since(start).Microseconds())/float64(len(roots)), fmt.Sprintf("µs/fetch-%d", half+1))
		}
		released, start := make(chan error, 1), time.Now()
		go func() { released <- s.ReleaseAll(roots, mine) }()
		var longest time.Duration
		for i := 0; len(released) == 0; i++ {
			before := time.Now()
			putBytes(b, s, fmt.Append(nil, i), mine)
			longest = max(longest, time.Since(before))
		}
		check(<-released)
		b.ReportMetric(float64(time.Since(start).Microseconds())/objects, "µs/release")
		b.ReportMetric(float64(longest.Milliseconds()), "ms/longest-put")
	}
}
