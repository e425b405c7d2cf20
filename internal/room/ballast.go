package room

import (
	"crypto/rand"
	"errors"
	"io"
	"os"
	"path/filepath"
	"syscall"
)

func (r *Reserve) ballast() string { return filepath.Join(r.dir, BallastFile) }

// left returns the bytes that writes could get: those free, and the ballast's.
func (r *Reserve) left() int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	free, _ := space(r.dir)
	return free + r.held
}

func (r *Reserve) whole() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.held >= r.size
}

// measure reads the ballast's size, since someone may have deleted it for its room.
func (r *Reserve) measure() {
	r.held = 0
	if info, err := os.Stat(r.ballast()); err == nil {
		r.held = info.Size()
	}
}

// release gives up a slice of the ballast, if the share allows.
func (r *Reserve) release(share Share) bool {
	if r.size == 0 {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.measure()
	rest := max(r.held-slice, 0)
	if r.held == 0 || rest < r.size*int64(share)/8 || os.Truncate(r.ballast(), rest) != nil {
		return false
	}
	if r.held = rest; !r.drawn {
		r.drawn = true
		r.log.Warn("the disk is full: using the room kept in reserve", "folder", r.dir)
	}
	return true
}

// Refill grows the ballast as far as there is room, and reports whether it is whole.
func (r *Reserve) Refill() bool {
	if r.size == 0 {
		return true
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.measure()
	free, _ := space(r.dir)
	if want := min(r.size, (r.held+free-headroom)/slice*slice); want > r.held && grow(r.ballast(), r.held, want) == nil {
		r.held = want
	}
	if r.held >= r.size && r.drawn {
		r.drawn = false
		r.log.Info("the disk has room again", "folder", r.dir)
	}
	return r.held >= r.size
}

// grow takes room for a file from one size to another, or takes none.
func grow(path string, from, to int64) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	if err = allocate(f, from, to-from); errors.Is(err, errors.ErrUnsupported) {
		// Zeros would take no room on a file system that compresses.
		_, err = io.CopyN(io.NewOffsetWriter(f, from), rand.Reader, to-from)
	}
	if err != nil {
		err = errors.Join(err, f.Truncate(from))
	}
	return errors.Join(err, f.Close())
}

// space returns the free and the total bytes of dir's file system. What is
// unknown counts as plenty: a write that finds otherwise fails by itself.
func space(dir string) (free, total int64) {
	const plenty = 1 << 60
	var st syscall.Statfs_t
	if err := syscall.Statfs(dir, &st); err != nil || st.Blocks == 0 {
		return plenty, plenty
	}
	bytes := func(blocks float64) int64 { return int64(min(blocks*float64(st.Bsize), plenty)) }
	return bytes(float64(st.Bavail)), bytes(float64(st.Blocks))
}
