package room

import (
	"os"

	"golang.org/x/sys/unix"
)

func allocate(f *os.File, offset, size int64) error {
	return unix.Fallocate(int(f.Fd()), 0, offset, size)
}
