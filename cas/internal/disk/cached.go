package disk

import "os"

// Resident reports whether a stretch of a file is known to be all in the page cache.
func Resident(f *os.File, offset, length int64) bool {
	page := int64(os.Getpagesize())
	count, known := cachedPages(f, offset, length)
	return known && count == (offset+length-1)/page-offset/page+1
}

// Uncached reports whether none of a stretch of a file is in the page cache, for sure.
func Uncached(f *os.File, offset, length int64) bool {
	count, known := cachedPages(f, offset, length)
	return known && count == 0
}
