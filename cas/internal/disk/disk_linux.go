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
