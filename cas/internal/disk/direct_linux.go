package disk

import (
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// sector is what direct reads and writes are aligned to.
const sector = 4096

func aligned(p []byte) bool {
	return len(p)%sector == 0 && uintptr(unsafe.Pointer(unsafe.SliceData(p)))%sector == 0
}

// directly runs call while f passes the page cache by.
func directly(f *os.File, call func(fd int) (int, error)) (n int, err error) {
	conn, err := f.SyscallConn()
	if err != nil {
		return 0, err
	}
	closed := conn.Control(func(fd uintptr) {
		if _, err = unix.FcntlInt(fd, unix.F_SETFL, unix.O_DIRECT); err == nil {
			n, err = call(int(fd))
			_, unset := unix.FcntlInt(fd, unix.F_SETFL, 0)
			err = errors.Join(err, unset)
		}
	})
	return max(n, 0), errors.Join(err, closed)
}

// writeDirect writes as many of the first pieces as are aligned, and returns their bytes.
func writeDirect(f *os.File, pieces [][]byte, offset int64) (int, error) {
	count, size := 0, 0
	for ; count < len(pieces) && aligned(pieces[count]); count++ {
		size += len(pieces[count])
	}
	if size < LeastDirect || offset%sector != 0 {
		return 0, nil
	}
	return directly(f, func(fd int) (int, error) { return unix.Pwritev(fd, pieces[:count], offset) })
}

// ReadUncached is f.ReadAt from the device itself, which neither trusts nor
// fills the page cache. Where the file system cannot do that, it reads as usual.
// No one else may use f meanwhile.
func ReadUncached(f *os.File, p []byte, offset int64) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	skip, into := int(offset%sector), p
	inPlace := skip == 0 && aligned(p)
	if !inPlace {
		var err error
		into, err = unix.Mmap(-1, 0, (skip+len(p)+sector-1)/sector*sector, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
		if err != nil {
			return f.ReadAt(p, offset)
		}
		defer func() { _ = unix.Munmap(into) }() // it fails only for what was never mapped
	}
	n, err := directly(f, func(fd int) (int, error) { return unix.Pread(fd, into, offset-int64(skip)) })
	switch {
	case errors.Is(err, unix.EIO):
		return 0, &os.PathError{Op: "read", Path: f.Name(), Err: unix.EIO}
	case err != nil || n < skip+len(p):
		return f.ReadAt(p, offset)
	case !inPlace:
		copy(p, into[skip:])
	}
	return len(p), nil
}

// cachedPages returns how many pages of a stretch of a file are in the page
// cache. Before Linux 6.5 it cannot tell.
func cachedPages(f *os.File, offset, length int64) (count int64, known bool) {
	conn, err := f.SyscallConn()
	if err != nil {
		return 0, false
	}
	var pages unix.Cachestat_t
	closed := conn.Control(func(fd uintptr) {
		err = unix.Cachestat(uint(fd), &unix.CachestatRange{Off: uint64(offset), Len: uint64(length)}, &pages, 0)
	})
	return int64(pages.Cache), closed == nil && err == nil
}
