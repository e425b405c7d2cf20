package pebbledir

import (
	"encoding/binary"
	"hash/crc32"
	"path/filepath"
	"testing"
)

// An inventory names only files of its own folder, and a damaged one names none.
func FuzzInventory(f *testing.F) {
	f.Add([]byte("000002.log 4096\nMANIFEST-000001 57\nmarker.format-version.000001.013 0\nmarker.manifest.000001.MANIFEST-000001 0\n"), uint16(3))
	f.Add([]byte("../000002.log 1\nMANIFEST-1/../../x 1\n000003.log 99999999999999999999\n000004.log"), uint16(4095))
	f.Fuzz(func(t *testing.T, lines []byte, bit uint16) {
		if items := parse(lines); len(items) > 0 && len(lines) != inventorySize {
			t.Fatalf("%d bytes give %v", len(lines), items)
		}
		data := make([]byte, inventorySize-crc32.Size)
		copy(data, lines)
		data = binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
		for k, it := range parse(data) {
			if !k.matches(it.name) || filepath.Base(it.name) != it.name {
				t.Fatalf("%q gives %q as %s", lines, it.name, k)
			}
		}
		data[bit/8%inventorySize] ^= 1 << (bit % 8)
		if items := parse(data); len(items) > 0 {
			t.Fatalf("with a bit flipped, %q gives %v", lines, items)
		}
	})
}
