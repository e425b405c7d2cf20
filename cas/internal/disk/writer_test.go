package disk

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
)

func TestWriterKeepsEveryByteWhicheverWayItGoes(t *testing.T) {
	const mib = 1 << 20
	data := make([]byte, 8*mib)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for name, pieces := range map[string][][]byte{
		"aligned":            {data[:mib], data[2*mib : 4*mib]},
		"with a tail":        {data[:mib], data[mib : mib+100], data[4*mib : 5*mib]},
		"unaligned in place": {data[1 : mib+1], data[2*mib : 3*mib]},
		"small and empty":    {data[:4096], nil, data[4096:8192]},
	} {
		f, err := os.Create(filepath.Join(t.TempDir(), "f"))
		if err != nil {
			t.Fatal(err)
		}
		defer f.Close()
		w, want := Writer{File: f}, bytes.Repeat(bytes.Join(pieces, nil), 2)
		w.Skip(CachedHead)
		for range 2 {
			if err := w.WriteAll(pieces); err != nil {
				t.Fatal(name, err)
			}
		}
		if _, known := cachedPages(f, 0, 1); name == "aligned" && known && onDevice(f) && !Uncached(f, CachedHead, int64(len(want))) {
			t.Error("aligned pieces filled the page cache")
		}
		for _, skip := range []int{0, 7} {
			got := make([]byte, len(want)-skip)
			if _, err := ReadUncached(f, got, int64(CachedHead+skip)); err != nil || !bytes.Equal(got, want[skip:]) {
				t.Errorf("%s, from byte %d: other bytes came back, or %v", name, skip, err)
			}
		}
	}
}

// onDevice reports whether f's file system can do without the page cache, as tmpfs cannot.
func onDevice(f *os.File) bool {
	probe, err := os.Create(f.Name() + ".probe")
	if err != nil {
		return false
	}
	defer probe.Close()
	n, _ := writeDirect(probe, [][]byte{make([]byte, LeastDirect)}, 0)
	return n == LeastDirect && Uncached(probe, 0, LeastDirect)
}
