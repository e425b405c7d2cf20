package cas

import (
	"io/fs"
	"path/filepath"
	"syscall"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/internal/fault"
)

// ErrFull matches the error of a write for which the disk or the quota has no
// room. Its kind is fault.Refused.
var ErrFull error = syscall.ENOSPC

// Room returns how many more bytes can be written.
func (s *Store) Room() int64 {
	room := disk.Free(s.home) - indexReserve
	if s.quota > 0 {
		room = min(room, s.quota-s.used())
	}
	return max(room, 0)
}

func (s *Store) used() (total int64) {
	for _, dir := range storeDirs() {
		_ = filepath.WalkDir(s.path(dir), func(_ string, d fs.DirEntry, err error) error {
			if err == nil && d.Type().IsRegular() {
				if info, err := d.Info(); err == nil {
					total += info.Size()
				}
			}
			return nil
		})
	}
	return total
}

// needRoom refuses to start on size more bytes if they do not fit.
func (s *Store) needRoom(size int64) error {
	if room := s.Room(); size > room || room == 0 {
		return fault.Refused.Errorf("%w: %d more bytes do not fit in %q, which has room for %d", ErrFull, size, s.home, room)
	}
	return nil
}
