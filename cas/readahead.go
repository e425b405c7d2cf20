package cas

import (
	"slices"
	"sync"
)

// A reader of a pack in a bucket keeps aheadWindows stretches of aheadSize
// bytes, since files lie in a pack in about the order in which they are asked for.
const (
	aheadSize    = 512 << 10
	aheadWindows = 8
)

// readAhead saves a request for each small file. The zero value is ready.
type readAhead struct {
	mu      sync.Mutex
	windows []stretch // the latest last
}

type stretch struct {
	start int64
	data  []byte
}

// aheadBlob is a pack that is read through a readAhead.
type aheadBlob struct {
	blob
	*readAhead
}

func (b aheadBlob) ReadAt(p []byte, offset int64) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	end := offset + int64(len(p))
	i := slices.IndexFunc(b.windows, func(w stretch) bool { return w.start <= offset && end <= w.start+int64(len(w.data)) })
	if i >= 0 {
		return copy(p, b.windows[i].data[offset-b.windows[i].start:]), nil
	}
	start := offset - offset%aheadSize
	data := make([]byte, max(aheadSize+inlineBelow, end-start))
	n, err := b.blob.ReadAt(data, start)
	if err != nil && (!atEnd(err) || start+int64(n) < end) {
		return 0, err
	}
	b.windows = append(b.windows[max(len(b.windows)+1-aheadWindows, 0):], stretch{start, data[:n]})
	return copy(p, data[offset-start:]), nil
}

// forget has the next read go to the bucket.
func (r *readAhead) forget() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.windows = nil
}
