package driver_test

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/surety-store/surety/cas/driver"
	"github.com/surety-store/surety/internal/fault"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func list(t *testing.T, d driver.Driver) (keys []string, _ error) {
	for info, err := range d.List(t.Context(), "") {
		if err != nil {
			return keys, err
		}
		keys = append(keys, info.Key)
	}
	return keys, nil
}

func get(t *testing.T, d driver.Driver, key string, offset int64) ([]byte, error) {
	r, err := d.Get(t.Context(), key, offset, -1)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(r)
}

// failures makes each call once, and requires each to fail with the kind and no other.
func failures(t *testing.T, d driver.Driver, kind fault.Kind) []error {
	t.Helper()
	_, read := get(t, d, "k", 0)
	_, stat := d.Stat(t.Context(), "k")
	_, listed := list(t, d)
	all := []error{read, stat, listed, d.Delete(t.Context(), "k"), d.Put(t.Context(), "k", strings.NewReader("x"), 1)}
	for i, err := range all {
		if fault.Of(err) != kind || errors.Is(err, fault.NotFound) {
			t.Fatalf("call %d: %v, want %v", i, err, kind)
		}
	}
	return all
}

func TestBadURLs(t *testing.T) {
	const local = "endpoint=http://127.0.0.1:1&region=r"
	for _, url := range []string{
		"", "/srv/hush", "ftp://hush", "file://hush/dir", "file:hush", "file:///a?hush", "file:///a#hush", "file:///hush%",
		"s3://?" + local, "s3://id:hush@bucket?" + local, "s3://id:hush/x@bucket?" + local, "s3://bucket?secret=hush&" + local,
		"s3://bucket/../hush?" + local, "s3://bucket?region=r&endpoint=http://id:hush@127.0.0.1:1",
		"s3://bucket?region=r&endpoint=127.0.0.1:1", "s3://bucket?region=r&endpoint=http://127.0.0.1:1/hush",
	} {
		if _, err := driver.Open(t.Context(), url); fault.Of(err) != fault.Invalid || strings.Contains(err.Error(), "hush") {
			t.Errorf("Open(%q): %v", url, err)
		}
	}
}

func TestMissingFolder(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "my disk")
	d := open(t, " FILE://"+dir+"\r\n")
	failures(t, d, fault.Unavailable)
	must(t, os.Mkdir(dir, 0o700))
	for _, key := range []string{"a/1", "b/2"} {
		must(t, d.Put(t.Context(), key, strings.NewReader("x"), 1))
	}
	var last error
	for _, last = range d.List(t.Context(), "") {
		must(t, os.RemoveAll(dir))
	}
	if fault.Of(last) != fault.Unavailable {
		t.Errorf("a listing whose folder went ended in %v", last)
	}
}

func TestDiskClearsOnlyOldRemains(t *testing.T) {
	dir := t.TempDir()
	old, recent := filepath.Join(dir, ".partial", "old"), filepath.Join(dir, ".partial", "recent")
	must(t, os.Mkdir(filepath.Dir(old), 0o700))
	must(t, errors.Join(os.WriteFile(old, nil, 0o600), os.WriteFile(recent, nil, 0o600)))
	must(t, os.Chtimes(old, time.Time{}, time.Now().Add(-25*time.Hour)))
	if err := open(t, "file://"+dir).Put(t.Context(), "k", strings.NewReader("short"), 9); err == nil {
		t.Error("a short value was taken")
	}
	if left, err := os.ReadDir(filepath.Dir(old)); err != nil || len(left) != 1 || left[0].Name() != "recent" {
		t.Errorf("left: %v, %v", left, err)
	}
}

func TestDiskKeepsToItsFolder(t *testing.T) {
	dir, other := t.TempDir(), t.TempDir()
	must(t, os.Symlink(other, filepath.Join(dir, "link")))
	if err := open(t, "file://"+dir).Put(t.Context(), "link/k", strings.NewReader("x"), 1); err == nil {
		t.Error("a value was put through a link")
	}
}
