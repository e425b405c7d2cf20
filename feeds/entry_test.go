package feeds

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func keyOf(seed byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, 32))
}

func newStore(t *testing.T) *Store {
	s := NewStore(t.TempDir(), slog.New(slog.DiscardHandler))
	t.Cleanup(func() { ok(t, s.Close()) })
	return s
}

func signed(key ed25519.PrivateKey, ref Ref, messages ...string) []Entry {
	run := make([]Entry, len(messages))
	for i, m := range messages {
		run[i] = Entry{Position: uint64(i), Time: 1000 + int64(i), Message: []byte(m)}
	}
	link(key, ref, head{}, run)
	return run
}

// into collects messages.
func into(got *[]string) func([]Entry) error {
	return func(run []Entry) error {
		for _, e := range run {
			*got = append(*got, string(e.Message))
		}
		return nil
	}
}

func stored(t *testing.T, s *Store, ref Ref, o Reading) string {
	t.Helper()
	var got []string
	ok(t, s.Read(t.Context(), ref, o, into(&got)))
	return strings.Join(got, " ")
}

func TestURIs(t *testing.T) {
	const byDefault, spaced = "7505d64a54e061b7acd54ccd58b49dc43500b635", "7dbde93504122a707f849f2c12bdd9de71b41929"
	id := strings.Repeat("ab", 32)
	for uri, want := range map[string]string{
		"feed://" + id: byDefault, id: byDefault, " <FEED://" + strings.ToUpper(id) + "?position=3>\n": byDefault,
		"feed://" + id + "/a%20b": spaced, "feed://" + id + "/a b?x": spaced, "feed://" + id + "/~" + spaced: spaced,
	} {
		ref, err := ParseURI(uri)
		if again, _ := ParseURI(ref.String()); err != nil || ref.Feed.String() != id || ref.Subfeed.String() != want || again != ref {
			t.Errorf("%q gives %s/%s, %v", uri, ref.Feed, ref.Subfeed, err)
		}
	}
	for _, uri := range []string{"", "feed://", "feed://abc", "sha1://" + id, "feed://" + id + "/~12"} {
		if _, err := ParseURI(uri); !errors.Is(err, fault.Invalid) {
			t.Errorf("%q gives %v", uri, err)
		}
	}
}

// The hash covers the signature, so this pins both encodings.
func TestEntryVector(t *testing.T) {
	ref := Ref{IDOf(keyOf(1)), Subfeed{2}}
	if got := fmt.Sprintf("%x", signed(keyOf(1), ref, "1", `"é"`)[1].hash(ref)); got != "437f2f311f2035ea393a5d3edd43b945b8804a0798f94a08ce0ff5e6a82d05ff" {
		t.Errorf("the hash is %s", got)
	}
}

func TestFalseEntriesAreRefused(t *testing.T) {
	key := keyOf(1)
	ref := Ref{IDOf(key), Subfeed{1}}
	good := signed(key, ref, "0", "1", "2", "3")
	changed := func(i int, change func(*Entry)) []Entry {
		run := signed(key, ref, "0", "1", "2", "3")
		change(&run[i])
		return run
	}
	replayed := good[1]
	replayed.Position, replayed.Previous = 4, good[3].hash(ref)
	for name, run := range map[string][]Entry{
		"another key":     signed(keyOf(2), ref, "0", "1"),
		"no signatures":   signed(nil, ref, "0", "1"),
		"another subfeed": signed(key, Ref{ref.Feed, Subfeed{2}}, "0"),
		"a first message": changed(0, func(e *Entry) { e.Message = []byte("9") }),
		"a last message":  changed(3, func(e *Entry) { e.Message = []byte("9") }),
		"a time":          changed(1, func(e *Entry) { e.Time++ }),
		"a signature":     changed(1, func(e *Entry) { e.Signature[0] ^= 1 }),
		"reordered":       {good[0], good[2], good[1], good[3]},
		"one left out":    {good[0], good[1], good[3]},
		"repeated":        {good[0], good[1], good[1]},
		"replayed":        append(slices.Clone(good), replayed),
		"a writer's junk": signed(key, ref, "\x1b[2J", "1"),
	} {
		s := newStore(t)
		if err := s.extend(scope{7}, ref, run); !errors.Is(err, fault.Corrupt) || stored(t, s, ref, Reading{}) != "" {
			t.Errorf("%s: %v", name, err)
		}
	}

	s := newStore(t)
	if err := s.extend(scope{7}, ref, good[1:]); !errors.Is(err, errGap) {
		t.Errorf("after a gap: %v", err)
	}
	for _, run := range [][]Entry{good[:2], good[:3], good[:1], good[3:]} {
		ok(t, s.extend(scope{7}, ref, run))
	}
	rival := signed(key, ref, "0", "1", "9", "3", "4")
	for _, run := range [][]Entry{rival, rival[:3], rival[4:]} {
		if err := s.extend(scope{7}, ref, run); !errors.Is(err, errApart) {
			t.Errorf("another history: %v", err)
		}
	}
	if got := stored(t, s, ref, Reading{From: 1, Limit: 2}) + "," + stored(t, s, ref, Reading{}); got != "1 2,0 1 2 3" {
		t.Errorf("the log is %s", got)
	}
}

func TestChannelSeesOnlyItsPartAndKeepsIt(t *testing.T) {
	s, key := newStore(t), keyOf(1)
	ref := Ref{Feed: IDOf(key)}
	run := signed(key, ref, "0", "1", "2")
	ok(t, s.extend(scope{7}, ref, run))
	ok(t, s.extend(scope{8}, ref, run[:1]))
	for sc, want := range map[scope]uint64{{7}: 3, {8}: 1, {9}: 0} {
		if end, err := s.head(sc, ref); err != nil || end.Length != want {
			t.Errorf("channel %d sees %d entries, %v", sc[0], end.Length, err)
		}
	}
	ok(t, s.Forget(ref.Feed, []bond.ChannelID{{8}}))
	if got := stored(t, s, ref, Reading{}); got != "0" {
		t.Errorf("a holder is left with %q", got)
	}
	ok(t, s.Forget(ref.Feed, nil))
	if has, err := s.Has(ref.Feed); has || err != nil {
		t.Errorf("it is still here: %v", err)
	}
}

func TestImport(t *testing.T) {
	ref := Ref{Feed: IDOf(keyOf(1))}
	run := signed(nil, ref, "0", "1", "2")
	for _, key := range []ed25519.PrivateKey{nil, keyOf(1)} {
		s := newStore(t)
		for _, step := range []struct {
			run   []Entry
			added int
			kind  fault.Kind
		}{{run[1:], 0, fault.Invalid}, {run[:2], 2, 0}, {run, 1, 0}, {run, 0, 0}, {signed(nil, ref, "0", "9"), 0, fault.Corrupt}} {
			if added, err := s.Import(key, ref, step.run); added != step.added || fault.Of(err) != step.kind {
				t.Errorf("added %d, want %d: %v", added, step.added, err)
			}
		}
		var want head
		if key != nil {
			want = signed(key, ref, "0", "1", "2")[2].head(ref)
		}
		if end, _ := s.head(local, ref); end != want || stored(t, s, ref, Reading{}) != "0 1 2" {
			t.Errorf("the signed log ends at %+v", end)
		}
	}
}

// Signing is serial, so it bounds the rate of appends to one log.
func BenchmarkSigning(b *testing.B) {
	key, entries := keyOf(1), []Entry{{Message: bytes.Repeat([]byte{'1'}, 200)}}
	for ref := (Ref{Feed: IDOf(key)}); b.Loop(); {
		link(key, ref, head{}, entries)
	}
}
