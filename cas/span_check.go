package cas

import (
	"hash/crc32"
	"maps"
	"sync"
	"time"

	"github.com/surety-store/surety/cas/internal/disk"
)

const (
	// checkChunk is what a span is checked in: it stays in the processor's cache.
	checkChunk = 128 << 10
	// A check stands for checkLife, and up to maxChecks do.
	checkLife = 30 * time.Second
	maxChecks = 1 << 15
	// settled is how old a file must be for its times to show the next change.
	settled = time.Second
)

// SpanChecker checks spans by their CRC32C. Reading one again would see the same
// memory, so a check stands for a short while if the file is unchanged and the
// span still lies in the page cache. The zero value is ready.
type SpanChecker struct {
	mu     sync.Mutex
	passed map[checked]time.Time
	swept  time.Time
}

type checked struct {
	file           disk.Stamp
	offset, length int64
	seed, sum      uint32
}

// Intact reports whether the span's stretch of its file has this sum, continued from seed.
func (c *SpanChecker) Intact(s Span, seed, sum uint32) bool {
	info, err := s.File.Stat()
	if err != nil {
		return false
	}
	key, now := checked{disk.StampOf(info), s.Offset, s.Length, seed, sum}, time.Now()
	c.mu.Lock()
	recent := now.Sub(c.passed[key]) < checkLife
	c.mu.Unlock()
	if recent && disk.Resident(s.File, s.Offset, s.Length) {
		return true
	} else if recent {
		c.forget() // reading this one brings its neighbours back from the disk too
	}
	got, err := s.sum(seed)
	if err != nil || got != sum {
		return false
	}
	if now.Sub(time.Unix(0, key.file.Changed)) > settled {
		c.note(key, now)
	}
	return true
}

func (c *SpanChecker) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.passed = nil
}

func (c *SpanChecker) note(key checked, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.passed == nil {
		c.passed = map[checked]time.Time{}
	}
	if now.Sub(c.swept) > checkLife/8 {
		c.swept = now
		maps.DeleteFunc(c.passed, func(_ checked, at time.Time) bool { return now.Sub(at) >= checkLife })
	}
	if len(c.passed) < maxChecks {
		c.passed[key] = now
	}
}

func (s Span) sum(seed uint32) (uint32, error) {
	buf, table := Buffer(checkChunk), crc32.MakeTable(crc32.Castagnoli)
	defer recycle(buf)
	for done := int64(0); done < s.Length; done += checkChunk {
		chunk := buf[:min(checkChunk, s.Length-done)]
		if _, err := s.File.ReadAt(chunk, s.Offset+done); err != nil {
			return 0, err
		}
		seed = crc32.Update(seed, table, chunk)
	}
	return seed, nil
}
