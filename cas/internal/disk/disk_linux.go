package disk

import (
	"errors"
	"io/fs"
	"math"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// NoFollow is the flag for os.OpenFile that refuses a symbolic link.
const NoFollow = unix.O_NOFOLLOW

// Free returns the bytes that can still be written under dir, or the largest
// number if that is unknown.
func Free(dir string) int64 {
	var st unix.Statfs_t
	if err := unix.Statfs(dir, &st); err != nil || st.Blocks == 0 {
		return math.MaxInt64
	}
	return int64(min(float64(st.Bavail)*float64(st.Bsize), 1<<62))
}

// Capacity returns the size of the file system of dir, or the largest number if that is unknown.
func Capacity(dir string) int64 {
	var st unix.Statfs_t
	if err := unix.Statfs(dir, &st); err != nil || st.Blocks == 0 {
		return math.MaxInt64
	}
	return int64(min(float64(st.Blocks)*float64(st.Bsize), 1<<62))
}

// sector is what direct reads are aligned to.
const sector = 4096

// ReadUncached is f.ReadAt from the device itself, which neither trusts nor
// fills the page cache. Where the file system cannot do that, it reads as usual.
// No one else may use f meanwhile.
func ReadUncached(f *os.File, p []byte, offset int64) (int, error) {
	if _, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, unix.O_DIRECT); err != nil || len(p) == 0 {
		return f.ReadAt(p, offset)
	}
	skip := int(offset % sector)
	aligned, err := unix.Mmap(-1, 0, (skip+len(p)+sector-1)/sector*sector, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err == nil {
		n, err := unix.Pread(int(f.Fd()), aligned, offset-int64(skip))
		whole := err == nil && n >= skip+len(p)
		copy(p, aligned[skip:])
		if err := unix.Munmap(aligned); err != nil {
			return 0, os.NewSyscallError("munmap", err)
		}
		if whole {
			return len(p), nil
		}
		if errors.Is(err, unix.EIO) {
			return 0, &os.PathError{Op: "read", Path: f.Name(), Err: err}
		}
	}
	if _, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, 0); err != nil {
		return 0, os.NewSyscallError("fcntl", err)
	}
	return f.ReadAt(p, offset)
}

func startWriteback(f *os.File, offset, n int64) {
	// Only a hint: the sync that follows reports any failure.
	_ = unix.SyncFileRange(int(f.Fd()), offset, n, unix.SYNC_FILE_RANGE_WRITE)
}

func syncFileSystem(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(os.NewSyscallError("syncfs", unix.Syncfs(int(f.Fd()))), f.Close())
}

func renameExclusive(from, to string) error { return rename(from, to, unix.RENAME_NOREPLACE) }

func exchange(from, to string) error { return rename(from, to, unix.RENAME_EXCHANGE) }

func rename(from, to string, flags uint) error {
	switch err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, flags); {
	case err == nil:
		return nil
	case errors.Is(err, unix.EINVAL): // the file system lacks the flag
		return errors.ErrUnsupported
	default:
		return &os.LinkError{Op: "rename", Old: from, New: to, Err: err}
	}
}

// Reflink makes a new read-only file that shares the blocks of from, and that
// later writes to from do not reach.
func Reflink(from, to string) error {
	source, err := os.OpenFile(from, os.O_RDONLY|unix.O_NONBLOCK|NoFollow, 0)
	if err != nil {
		return err
	}
	defer source.Close()
	clone, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o444)
	if err != nil {
		return err
	}
	if err := errors.Join(unix.IoctlFileClone(int(clone.Fd()), int(source.Fd())), clone.Close()); err != nil {
		return errors.Join(err, os.Remove(to))
	}
	return nil
}

func detailsOf(info fs.FileInfo) details {
	st, ok := info.Sys().(*syscall.Stat_t)
	if !ok {
		return details{}
	}
	return details{st.Ctim.Nano(), st.Ino, st.Nlink > 1}
}

// Resident reports whether a stretch of a file is all in the page cache. Before
// Linux 6.5 it cannot tell, and reports false.
func Resident(f *os.File, offset, length int64) (resident bool) {
	conn, err := f.SyscallConn()
	if err != nil {
		return false
	}
	page := int64(os.Getpagesize())
	return conn.Control(func(fd uintptr) {
		var pages unix.Cachestat_t
		err := unix.Cachestat(uint(fd), &unix.CachestatRange{Off: uint64(offset), Len: uint64(length)}, &pages, 0)
		resident = err == nil && int64(pages.Cache) == (offset+length-1)/page-offset/page+1
	}) == nil && resident
}
