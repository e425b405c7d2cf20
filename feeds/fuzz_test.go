package feeds

import (
	"bytes"
	"slices"
	"testing"

	"github.com/surety-store/surety/internal/codec/codectest"
)

func FuzzMessages(f *testing.F) {
	key := keyOf(1)
	ref := Ref{Feed: IDOf(key)}
	run := signed(key, ref, "1", "[2]", "{}")
	proof := &fork{Ref: ref, Ours: run[0], Theirs: signed(key, ref, "0")[0]}
	check := func(t *testing.T, entries []Entry, k *sealedKey, split *fork) {
		for _, e := range entries {
			genuine := slices.ContainsFunc(run, func(own Entry) bool { return own.Position == e.Position && bytes.Equal(own.Message, e.Message) })
			if !genuine && verify(ref, entries) == nil {
				t.Fatalf("a forged entry passes: %+v", e)
			}
		}
		if k != nil && k.madeBy(ref.Feed) {
			t.Fatal("a forged sealed key passes")
		}
		if split != nil && split.proves(ref) && split.position() != 0 {
			t.Fatal("a forged fork passes")
		}
	}
	codectest.Fuzz(f,
		codectest.Of(query{Ref: ref, Entries: run, Sealed: &sealedKey{}, Term: &term{}, Fork: proof}, func(t *testing.T, q query) { check(t, q.Entries, q.Sealed, q.Fork) }),
		codectest.Of(reply{Entries: run, Subfeeds: []listed{{}}, Fork: proof}, func(t *testing.T, r reply) { check(t, r.Entries, r.Sealed, r.Fork) }),
	)
}

func FuzzParseURI(f *testing.F) {
	f.Add(IDOf(keyOf(1)).URI() + "/a%20b")
	f.Fuzz(func(t *testing.T, typed string) {
		if ref, err := ParseURI(typed); err == nil {
			if again, err := ParseURI(ref.String()); err != nil || again != ref {
				t.Fatalf("%q gives %s, and that %s: %v", typed, ref, again, err)
			}
		}
	})
}
