package disk

import "os"

const (
	// writebackEvery is how many bytes are written between requests to flush them.
	writebackEvery = 4 << 20
	// CachedHead is how much of each file goes through the page cache.
	CachedHead = 16 << 20
	// LeastDirect is the smallest read or write that is worth a wait for the device.
	LeastDirect = 512 << 10
)

// Writer writes a file from front to back, so that the final sync finds little
// to do. Past the file's head it goes straight to the device where it can: filling
// the page cache takes as long as hashing, and pushes out what others read.
// No one else may use File during a write.
type Writer struct {
	File *os.File
	// Cached keeps all of it in the page cache, for readers who are about to come.
	Cached bool

	offset, flushed int64
}

// Write appends p.
func (w *Writer) Write(p []byte) (int, error) {
	before := w.offset
	err := w.WriteAll([][]byte{p})
	return int(w.offset - before), err
}

// WriteAll appends several pieces.
func (w *Writer) WriteAll(pieces [][]byte) error {
	done := 0
	if w.offset >= CachedHead && !w.Cached {
		var err error
		done, err = writeDirect(w.File, pieces, w.offset)
		w.Cached = err != nil // if the disk is at fault, the usual way says so
	}
	for _, p := range pieces {
		skip := min(done, len(p))
		done -= skip
		n, err := w.File.WriteAt(p[skip:], w.offset+int64(skip))
		if w.Skip(skip + n); err != nil {
			return err
		}
	}
	return nil
}

// Skip passes over n bytes that are already in place.
func (w *Writer) Skip(n int) {
	if w.offset += int64(n); w.offset-w.flushed >= writebackEvery {
		startWriteback(w.File, w.flushed, w.offset-w.flushed)
		w.flushed = w.offset
	}
}
