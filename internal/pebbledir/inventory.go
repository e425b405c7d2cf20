package pebbledir

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
)

const (
	inventoryFile = "inventory"
	inventorySize = 512 // one sector, so that it is rewritten whole and in place
)

// inventory records the latest manifest, log and markers, and how many bytes of
// each were synced. Pebble checks its tables against the manifest, but takes a
// short manifest or log for the mark of a crash, and no marker for a new folder.
//
// The file has a line "NAME SIZE" for each, then zeros, then a CRC-32. It never
// claims more than is durable, so a stale, damaged or missing one does no harm.
type inventory struct {
	dir  string
	file *os.File

	mu    sync.Mutex
	items map[kind]item
}

type item struct {
	name string
	size int64
}

// kind is a pattern of names, of which only the latest counts.
type kind string

const (
	manifest       kind = "MANIFEST-*"
	writeLog       kind = "*.log"
	manifestMarker kind = "marker.manifest.*"
	formatMarker   kind = "marker.format-version.*"
	table          kind = "*.sst"
	options        kind = "OPTIONS-*"
)

func (k kind) matches(name string) bool {
	ok, _ := filepath.Match(string(k), name) // the patterns are well formed
	return ok
}

func kindOf(name string) (kind, bool) {
	for _, k := range []kind{writeLog, manifest, manifestMarker, formatMarker} {
		if k.matches(name) {
			return k, true
		}
	}
	return "", false
}

// open checks the folder against the inventory, and mends what holds no data.
func (v *inventory) open() error {
	path := filepath.Join(v.dir, inventoryFile)
	data, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	v.items = parse(data)
	for k, it := range v.items {
		if err := v.check(k, it); err != nil {
			return err
		}
	}
	if err := v.checkFolder(); err != nil {
		return err
	}
	v.file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	return err
}

func (v *inventory) check(k kind, it item) error {
	path := filepath.Join(v.dir, it.name)
	switch info, err := os.Stat(path); {
	case err == nil && info.Size() < it.size:
		return fault.Corrupt.Errorf("%s is cut short: it has %d of at least %d bytes", path, info.Size(), it.size)
	case !errors.Is(err, fs.ErrNotExist):
		return err
	case k == manifestMarker, k == formatMarker: // the name is all there is to one
		return os.WriteFile(path, nil, 0o600)
	case it.size > 0:
		return fault.Corrupt.Errorf("%s is missing", path)
	}
	return nil
}

func (v *inventory) checkFolder() error {
	entries, err := os.ReadDir(v.dir)
	if err != nil {
		return err
	}
	var used, marked bool
	for _, e := range entries {
		name := e.Name()
		used = used || table.matches(name) || writeLog.matches(name)
		marked = marked || manifestMarker.matches(name)
		// Pebble writes its options anew, and reads them only to compare.
		if options.matches(name) {
			if err := os.Remove(filepath.Join(v.dir, name)); err != nil {
				return err
			}
		}
	}
	if used && !marked {
		return fault.Corrupt.Errorf("%s is missing", filepath.Join(v.dir, string(manifestMarker)))
	}
	return nil
}

// note records that size bytes of a file are durable.
func (v *inventory) note(name string, size int64) error {
	k, ok := kindOf(name)
	if !ok {
		return nil
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	replaces := v.items[k].name != name
	if replaces {
		if err := durable.SyncDir(v.dir); err != nil {
			return err
		}
	}
	next := maps.Clone(v.items)
	next[k] = item{name, size}
	return v.save(next, replaces)
}

// forget precedes the removal of a file.
func (v *inventory) forget(name string) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	k, ok := kindOf(name)
	if !ok || v.items[k].name != name {
		return nil
	}
	next := maps.Clone(v.items)
	delete(next, k)
	return v.save(next, true)
}

// save must sync when a name leaves the inventory, since its file may go next.
func (v *inventory) save(items map[kind]item, sync bool) error {
	var lines []byte
	for _, k := range slices.Sorted(maps.Keys(items)) {
		lines = fmt.Appendf(lines, "%s %d\n", items[k].name, items[k].size)
	}
	data := make([]byte, inventorySize-crc32.Size, inventorySize)
	copy(data, lines)
	_, err := v.file.WriteAt(binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data)), 0)
	if err == nil && sync {
		err = v.file.Sync()
	}
	if err == nil {
		v.items = items
	}
	return err
}

func parse(data []byte) map[kind]item {
	const end = inventorySize - crc32.Size
	items := map[kind]item{}
	if len(data) != inventorySize || crc32.ChecksumIEEE(data[:end]) != binary.BigEndian.Uint32(data[end:]) {
		return items
	}
	for line := range strings.Lines(string(bytes.TrimRight(data[:end], "\x00"))) {
		var it item
		if _, err := fmt.Sscan(line, &it.name, &it.size); err == nil {
			if k, ok := kindOf(it.name); ok {
				items[k] = it
			}
		}
	}
	return items
}
