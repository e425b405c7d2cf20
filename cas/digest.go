package cas

import (
	"crypto/sha1"
	"hash"
	"hash/crc32"
	"sync/atomic"
)

// pageSize is the length of every page of a file but the last. A file that is
// no longer has no pages.
const pageSize = 20_000_000

func checksum(data []byte) uint32 { return crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli)) }

// aliaser computes the SHA-1 of a file and of each of its pages, in two lanes.
// The first page's hash is a by-product of the whole's.
type aliaser struct {
	whole hash.Hash
	size  int64
	first SHA1

	page   hash.Hash
	offset int64
	later  []SHA1
	told   atomic.Pointer[item] // by a manifest, which ends the hashing of pages
}

func newAliaser() *aliaser {
	return &aliaser{whole: sha1.New(), page: sha1.New()}
}

func (a *aliaser) lanes() []lane { return []lane{a.hashWhole, a.hashPages} }

func (a *aliaser) hashWhole(data []byte) {
	rest := pageSize - a.size
	a.size += int64(len(data))
	if rest > 0 && rest <= int64(len(data)) {
		a.whole.Write(data[:rest])
		a.first, data = SHA1(a.whole.Sum(nil)), data[rest:]
	}
	a.whole.Write(data)
}

func (a *aliaser) hashPages(data []byte) {
	for len(data) > 0 && a.told.Load() == nil {
		n := min(pageSize-a.offset%pageSize, int64(len(data)))
		if a.offset >= pageSize {
			a.page.Write(data[:n])
		}
		a.offset, data = a.offset+n, data[n:]
		if a.offset > pageSize && a.offset%pageSize == 0 {
			a.later = append(a.later, SHA1(a.page.Sum(nil)))
			a.page.Reset()
		}
	}
}

// item returns the record of the file, once the lanes have finished.
func (a *aliaser) item() item {
	it := item{Size: a.size, SHA1: SHA1(a.whole.Sum(nil))}
	if a.size > pageSize {
		it.Pages = append([]SHA1{a.first}, a.later...)
		if a.size%pageSize != 0 {
			it.Pages = append(it.Pages, SHA1(a.page.Sum(nil)))
		}
	}
	return it
}

// page returns the range of the file's ith page.
func (it item) page(i int) (start, end int64) {
	start = int64(i) * pageSize
	return start, min(start+pageSize, it.Size)
}
