package cas

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

func TestToldPagesAreCheckedWhenTheyAreLookedUp(t *testing.T) {
	from := newStore(t)
	o := must(from.PutStream(t.Context(), patterned(leastTold+5), PutOptions{Hold: mine}))
	right := must(from.viewOf(must(from.root(o.CID, AnyChannel))).item(o.CID))
	forged, otherFile := right, right
	forged.Pages = slices.Clone(right.Pages)
	forged.Pages[3][0] ^= 1
	otherFile.SHA1[0] ^= 1

	fetch := func(text []byte) (*Store, Object) {
		s, options := newStore(t), unlimited(mine)
		options.Manifest = func(context.Context) []byte { return text }
		return s, must(s.Fetch(t.Context(), spyOn(from, o), o.CID, options))
	}
	s, _ := fetch(forged.manifest())
	wantKind(t, failure(s.Locate(Name{SHA1: forged.Pages[3]}, AnyChannel)), fault.NotFound)
	equal(t, "a true page", must(s.Locate(Name{SHA1: right.Pages[2]}, AnyChannel)).Offset, 2*pageSize)

	_, got := fetch(otherFile.manifest())
	equal(t, "after the manifest of another file", got, o)
}

func TestAliaserStopsHashingPagesOnceTheyAreTold(t *testing.T) {
	want := must(hashStream(t.Context(), patterned(2*pageSize+5), &meter{})).item
	sums := newFileSums()
	stop := sums.aliases.askManifest(t.Context(), want.Size, func(context.Context) []byte { return want.manifest() })
	for sums.aliases.told.Load() == nil {
		time.Sleep(time.Millisecond)
	}
	must(sums.finish(t.Context(), patterned(want.Size), &meter{}, &pipeline{}))
	stop()
	got := must(sums.aliases.confirmed(t.Context(), "no file"))
	equal(t, "bytes of pages hashed", sums.aliases.offset, 0)
	equal(t, "manifest", string(got.manifest()), string(want.manifest()))
	equal(t, "marked as told", got.Told, true)

	for _, text := range []string{"", "{}", string(want.manifest()) + "\n", string(item{Size: want.Size, Pages: want.Pages[:2]}.manifest())} {
		if _, ok := parseManifest([]byte(text), want.Size); ok {
			t.Errorf("took %q for a manifest", text)
		}
	}
}
