package cas

import (
	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/disk"
)

const (
	// coldPasses is how often a file is read whole before it is worth caching:
	// a new one is read once for each other holder, and perhaps never again.
	coldPasses = 3
	// maxPassed is how many files' reads are counted.
	maxPassed = 256
)

// passes keeps large files that few want out of the page cache.
type passes struct {
	bytes *lru.Cache[cid.Cid, int64] // read of each, from the device
}

func newPasses() passes {
	table, _ := lru.New[cid.Cid, int64](maxPassed) // it fails only for a size below 1
	return passes{table}
}

// choose returns f, or the same file as read past the cache, for one block of it.
func (p passes) choose(f blob, at location) blob {
	file, local := f.(diskBlob)
	if !local || at.Offset < disk.CachedHead || at.Length < disk.LeastDirect || !disk.Uncached(file.File, at.Offset, int64(at.Length)) {
		return f
	}
	read, _ := p.bytes.Get(at.File.Cid)
	if size, err := f.Size(); err != nil || read >= coldPasses*(size-disk.CachedHead) {
		return f
	}
	p.bytes.Add(at.File.Cid, read+int64(at.Length)) // a count that another read overtakes is near enough
	file.cold = true
	return file
}
