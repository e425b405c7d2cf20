package pebbledir

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/surety-store/surety/internal/fault"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(dir string) (*pebble.DB, error) {
	// With no compactions, the files of an open database stay as they are.
	return Open(dir, &pebble.Options{FormatMajorVersion: pebble.FormatTableFormatV6, DisableAutomaticCompactions: true}, slog.New(slog.DiscardHandler), nil)
}

const pairs = 50

// fill leaves pairs in two tables and in the log.
func fill(t *testing.T, dir string) *pebble.DB {
	db, err := open(dir)
	must(t, err)
	for i := range pairs {
		must(t, db.Set(fmt.Append(nil, i), []byte("value"), pebble.NoSync))
		if i%20 == 19 {
			must(t, db.Flush())
		}
	}
	must(t, db.LogData(nil, pebble.Sync))
	return db
}

func readAll(dir string) error {
	db, err := open(dir)
	if err != nil {
		return err
	}
	defer db.Close()
	for i := range pairs {
		_, closer, err := db.Get(fmt.Append(nil, i))
		if err != nil {
			return Explain(err)
		}
		closer.Close()
	}
	return nil
}

func TestDamageIsMendedOrNamed(t *testing.T) {
	closed, crashed := t.TempDir(), t.TempDir()
	db := fill(t, closed)
	db.TestOnlyWaitForCleaning()
	must(t, os.CopyFS(crashed, os.DirFS(closed)))
	must(t, db.Close())
	for _, original := range []string{closed, crashed} {
		files, err := os.ReadDir(original)
		must(t, err)
		for _, f := range files {
			info, err := f.Info()
			must(t, err)
			for _, size := range []int64{-1, 0, info.Size() / 2} {
				dir := t.TempDir()
				must(t, os.CopyFS(dir, os.DirFS(original)))
				path := filepath.Join(dir, f.Name())
				if size < 0 {
					must(t, os.Remove(path))
				} else {
					must(t, os.Truncate(path, size))
				}
				err := readAll(dir)
				if err == nil {
					continue
				}
				holdsData := table.matches(f.Name()) || writeLog.matches(f.Name()) || manifest.matches(f.Name())
				if !holdsData || fault.Of(err) != fault.Corrupt || !strings.Contains(err.Error(), strings.TrimSuffix(f.Name(), ".sst")) {
					t.Errorf("%s at %d bytes: %v", f.Name(), size, err)
				}
				// The attempt has destroyed nothing.
				data, err := os.ReadFile(filepath.Join(original, f.Name()))
				must(t, errors.Join(err, os.WriteFile(path, data, 0o600), readAll(dir)))
			}
		}
	}
}

func TestNoMarkerAndNoInventory(t *testing.T) {
	dir := t.TempDir()
	must(t, fill(t, dir).Close())
	markers, err := filepath.Glob(filepath.Join(dir, string(manifestMarker)))
	must(t, errors.Join(err, os.Remove(markers[0]), os.Remove(filepath.Join(dir, inventoryFile))))
	if err := readAll(dir); fault.Of(err) != fault.Corrupt {
		t.Error(err)
	}
}

func TestInUseIsNoDamage(t *testing.T) {
	dir := t.TempDir()
	defer fill(t, dir).Close()
	if _, err := open(dir); fault.Of(err) != fault.Other {
		t.Error(err)
	}
}

// Logs are recycled and manifests replaced, and none of that looks like damage.
func TestUseIsNoDamage(t *testing.T) {
	dir, random := t.TempDir(), rand.New(rand.NewPCG(1, 2))
	for range 12 {
		db, err := Open(dir, &pebble.Options{}, slog.New(slog.DiscardHandler), nil) // it would stall with no compactions
		must(t, err)
		for range random.IntN(8) {
			must(t, db.Set([]byte("k"), make([]byte, random.IntN(1<<18)), &pebble.WriteOptions{Sync: random.IntN(2) == 0}))
			if random.IntN(2) == 0 {
				must(t, db.Flush())
			}
		}
		must(t, db.Close())
	}
}

// categories records why Pebble makes files.
type categories struct {
	vfs.FS
	seen chan vfs.DiskWriteCategory
}

func (c categories) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	c.seen <- category
	return c.FS.Create(name, category)
}

func TestMergesAreToldApart(t *testing.T) {
	files := categories{vfs.NewMem(), make(chan vfs.DiskWriteCategory, 100)}
	db, err := pebble.Open("", &pebble.Options{FS: files, Logger: logger{slog.New(slog.DiscardHandler)}})
	must(t, err)
	for range 2 {
		must(t, errors.Join(db.Set([]byte("k"), nil, nil), db.Flush()))
	}
	must(t, errors.Join(db.Compact(t.Context(), []byte("a"), []byte("z"), false), db.Close()))
	close(files.seen)
	for category := range files.seen {
		if category == compaction {
			return
		}
	}
	t.Errorf("no file was made as %q, so merges would get the urgent share", compaction)
}
