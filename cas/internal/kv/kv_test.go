package kv

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestDamageIsCorrupt(t *testing.T) {
	log := slog.New(slog.DiscardHandler)
	dir := t.TempDir()
	db, err := Open(dir, false, log)
	must(t, err)
	var b Batch
	b.Put("/a/k", []byte("value"))
	must(t, errors.Join(db.Write(&b), db.Compact(t.Context(), "/a/"), db.Close()))

	// A flipped bit leaves the sizes right, so only a read finds it.
	tables, err := filepath.Glob(filepath.Join(dir, "*.sst"))
	must(t, err)
	data, err := os.ReadFile(tables[0])
	must(t, err)
	data[3] ^= 1
	must(t, os.WriteFile(tables[0], data, 0o600))

	db, err = Open(dir, false, log)
	must(t, err)
	_, _, get := db.Get("/a/k")
	_, page := db.Page("/a/", "", 10)
	b.Put("/a/other", nil)
	write := db.Write(&b)
	must(t, db.Close())
	_, reopen := Open(dir, false, log)
	for i, err := range []error{get, page, write, reopen} {
		if fault.Of(err) != fault.Corrupt {
			t.Errorf("call %d: %v", i, err)
		}
	}
}

func TestLazyOpensForWritingAtTheFirstWrite(t *testing.T) {
	log := slog.New(slog.DiscardHandler)
	dir := t.TempDir()
	manifests := func() []string {
		names, err := filepath.Glob(filepath.Join(dir, "MANIFEST-*"))
		must(t, err)
		return names
	}
	var keys []string
	for _, key := range []string{"/a/first", "/a/second", "/a/third"} {
		before := manifests()
		db, err := Open(dir, len(keys) > 0, log)
		must(t, err)
		page, err := db.Page("/a/", "", 10)
		must(t, errors.Join(err, db.Sync()))
		if len(page) != len(keys) {
			t.Fatalf("read %v after writing %v", page, keys)
		}
		if len(keys) > 0 && !slices.Equal(before, manifests()) {
			t.Errorf("reading made %v of %v", manifests(), before)
		}
		var b Batch
		b.Put(key, nil)
		must(t, errors.Join(db.Write(&b), db.Sync(), db.Close()))
		keys = append(keys, key)
	}
}
