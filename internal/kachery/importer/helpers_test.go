package importer

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha1"
	"database/sql"
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/kachery/mutable"
	"github.com/surety-store/surety/internal/kachery/uri"
)

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func golden[T any](name string) (values T) {
	check(json.Unmarshal(must(os.ReadFile(filepath.Join("testdata", name))), &values))
	return values
}

func hashOf(text string) string { return cas.SHA1(sha1.Sum([]byte(text))).String() }

func fan(h string) string { return filepath.Join(h[:2], h[2:4], h[4:6], h) }

// memoryFeeds keeps what the node would.
type memoryFeeds struct {
	keys    map[feeds.ID]bool
	entries map[feeds.Ref][]feeds.Entry
	offered int
}

func (m *memoryFeeds) Adopt(_ context.Context, seed [32]byte) error {
	m.keys[feeds.ID(ed25519.NewKeyFromSeed(seed[:])[32:])] = true
	return nil
}

func (m *memoryFeeds) FeedWritable(id feeds.ID) bool { return m.keys[id] }

func (m *memoryFeeds) FeedLength(ref feeds.Ref) (uint64, error) {
	return uint64(len(m.entries[ref])), nil
}

func (m *memoryFeeds) ImportFeed(ref feeds.Ref, entries []feeds.Entry) (added int, _ error) {
	m.offered += len(entries)
	for _, e := range entries {
		if held := m.entries[ref]; e.Position == uint64(len(held)) {
			m.entries[ref], added = append(held, e), added+1
		} else if !bytes.Equal(held[e.Position].Message, e.Message) {
			return added, fault.Corrupt.Errorf("conflict")
		}
	}
	return added, nil
}

// move is a kachery store, and a home to import it to.
type move struct {
	*testing.T
	dir    string
	target Target
	feeds  *memoryFeeds
}

func newMove(t *testing.T) *move {
	home := t.TempDir()
	m := &move{T: t, dir: filepath.Join(t.TempDir(), "old store?#%"), feeds: &memoryFeeds{keys: map[feeds.ID]bool{}, entries: map[feeds.Ref][]feeds.Entry{}}}
	check(os.Mkdir(m.dir, 0o755))
	m.target = Target{must(cas.Open(home, cas.Options{})), mutable.Open(filepath.Join(home, "mutables")), m.feeds, t.TempDir(), func(client.Event) {}}
	t.Cleanup(func() { check(m.target.Store.Close()) })
	return m
}

func write(path, text string) string {
	check(os.MkdirAll(filepath.Dir(path), 0o755))
	check(os.WriteFile(path, []byte(text), 0o644))
	return path
}

func (m *move) write(name, text string) { write(filepath.Join(m.dir, name), text) }

func (m *move) store(text string) { m.write("sha1/"+fan(hashOf(text)), text) }

// database makes one of the source's databases, from statements.
func (m *move) database(name string, statements ...string) {
	path := filepath.Join(m.TempDir(), name)
	db := must(sql.Open("sqlite", path))
	must(db.ExecContext(m.Context(), "BEGIN;"+strings.Join(statements, ";")+";COMMIT"))
	check(db.Close())
	check(os.Rename(path, filepath.Join(m.dir, name)))
}

func insert(table string, values ...string) string {
	for i, v := range values {
		values[i] = "'" + strings.ReplaceAll(v, "'", "''") + "'"
	}
	return "INSERT INTO " + table + " VALUES (" + strings.Join(values, ",") + ")"
}

func (m *move) snapshot() map[string]string {
	all := map[string]string{}
	check(filepath.WalkDir(m.dir, func(path string, e fs.DirEntry, _ error) error {
		info := must(e.Info())
		data, _ := os.ReadFile(path) // a folder has none
		all[path] = fmt.Sprint(info.Mode(), info.ModTime(), sha1.Sum(data))
		return nil
	}))
	return all
}

// run imports, and checks that the source is as it was, and that exactly the
// damage with these words is listed.
func (m *move) run(damage ...string) Result {
	m.Helper()
	before := m.snapshot()
	r := must(Run(m.Context(), m.dir, m.target))
	equal(m.T, "the source is unchanged", maps.Equal(before, m.snapshot()), true)
	equal(m.T, "scratch files", len(must(os.ReadDir(m.target.Scratch))), 0)
	listed := fmt.Sprint(r.Damaged)
	for _, words := range damage {
		if !strings.Contains(listed, words) {
			m.Errorf("%q is not among the damage", words)
		}
	}
	if len(r.Damaged) != len(damage) || m.Failed() {
		m.Fatalf("want %d damaged, got %s", len(damage), listed)
	}
	return r
}

func (m *move) read(typed string) string {
	place := must(m.target.Store.Locate(must(uri.Parse(typed)).Name, cas.AnyChannel))
	var out strings.Builder
	check(cas.Read(m.Context(), must(m.target.Store.Reader(place.Root.CID, cas.AnyChannel)), place.CID, place.Offset, place.Offset+place.Length, &out))
	return out.String()
}
