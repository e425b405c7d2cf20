package uri

import (
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

const someHash = "f728d5bf1118a8c6e2dfee7c99efb0256246d1d3"

func FuzzParse(f *testing.F) {
	f.Add("sha1dir://" + someHash + ".name/a/b")
	f.Add("sha1://" + someHash + "?chunkOf=" + someHash + "~0~10")
	f.Add("https://figurl.org/f?d=sha1://" + someHash)
	f.Fuzz(func(t *testing.T, typed string) {
		u, err := Parse(typed)
		if err != nil && fault.Of(err) != fault.Invalid || err == nil && u.ChunkOf != nil && (u.ChunkOf.Start < 0 || u.ChunkOf.End < u.ChunkOf.Start) {
			t.Fatalf("%q gives %+v, %v", typed, u, err)
		}
	})
}

func FuzzParseIndex(f *testing.F) {
	f.Add([]byte(`{"files":{"a":{"size":1,"sha1":"` + someHash + `"}},"dirs":{"d":{"files":{},"dirs":{}}}}`))
	f.Fuzz(func(t *testing.T, index []byte) {
		dir, err := ParseIndex(index)
		if err != nil {
			return
		}
		entries, err := dir.Walk()
		if err == nil && len(entries) > len(index) {
			t.Fatalf("%q has %d entries", index, len(entries))
		}
		for _, e := range entries {
			_, _ = e.Name()
		}
	})
}
