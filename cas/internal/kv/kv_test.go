package kv

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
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
	db, err := Open(dir, log)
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

	db, err = Open(dir, log)
	must(t, err)
	_, _, get := db.Get("/a/k")
	_, page := db.Page("/a/", "", 10)
	b.Put("/a/other", nil)
	write := db.Write(&b)
	must(t, db.Close())
	_, reopen := Open(dir, log)
	for i, err := range []error{get, page, write, reopen} {
		if fault.Of(err) != fault.Corrupt {
			t.Errorf("call %d: %v", i, err)
		}
	}
}
