package cas

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"os"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/unixfs"
	"github.com/surety-store/surety/internal/fault"
)

// hashed is what one pass over a file yields.
type hashed struct {
	item
	leaves    []unixfs.Link
	checksums []uint32
}

// fileSums hashes a file, which may come in parts.
type fileSums struct {
	hashed
	aliases *aliaser
}

func newFileSums() *fileSums { return &fileSums{aliases: newAliaser()} }

func (f *fileSums) size() int64 { return f.aliases.size }

// lanes take whole leaves, but for the file's last.
func (f *fileSums) lanes() []lane {
	return append(f.aliases.lanes(), func(data []byte) {
		f.leaves = append(f.leaves, unixfs.Leaf(sha256.Sum256(data), int64(len(data))))
		f.checksums = append(f.checksums, checksum(data))
	})
}

// finish reads the rest of the file from r, once, through the hashes and whatever pipe has already.
func (f *fileSums) finish(ctx context.Context, r io.Reader, m *meter, pipe *pipeline) (_ hashed, err error) {
	pipe.lanes = append(pipe.lanes, f.lanes()...)
	for empty, ended := f.size() == 0, false; err == nil && !ended; empty = false {
		buf, n := Buffer(unixfs.LeafSize), 0
		if n, ended, err = fill(ctx, r, buf); err != nil || n == 0 && !empty {
			recycle(buf)
			break
		}
		err = pipe.feed(buf[:n], buf)
		m.add(n)
	}
	if failure := pipe.finish(); err == nil {
		err = failure
	}
	f.item = f.aliases.item()
	return f.hashed, err
}

// hashStream hashes a file that comes in one part.
func hashStream(ctx context.Context, r io.Reader, m *meter, more ...lane) (hashed, error) {
	return newFileSums().finish(ctx, r, m, &pipeline{lanes: more})
}

// fill reads until buf is full or r has ended. Unlike io.ReadFull it does not
// mistake a stream that was cut off, io.ErrUnexpectedEOF, for a short one.
func fill(ctx context.Context, r io.Reader, buf []byte) (n int, ended bool, err error) {
	for n < len(buf) {
		if err := ctx.Err(); err != nil {
			return n, false, err
		}
		more, err := r.Read(buf[n:])
		if n += more; err == io.EOF { // only the bare value is a clean end
			return n, true, nil
		} else if err != nil {
			return n, false, err
		}
	}
	return n, false, nil
}

// hashToFile is hashStream that also writes a new read-only file, not yet synced.
func hashToFile(ctx context.Context, r io.Reader, m *meter, room *grant, path string, cached bool) (hashed, error) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o444)
	if err != nil {
		return hashed{}, err
	}
	h, err := newFileSums().finish(ctx, r, m, &pipeline{out: sink{Writer: &disk.Writer{File: f, Cached: cached}}, room: room})
	if err = errors.Join(err, f.Close()); err != nil {
		return hashed{}, errors.Join(err, os.Remove(path))
	}
	return h, nil
}

// steadyFile reads a file, and fails in place of ending if the file has changed.
type steadyFile struct {
	file  *os.File
	stamp disk.Stamp
	read  int64
}

func (f *steadyFile) Read(p []byte) (int, error) {
	n, err := f.file.Read(p)
	f.read += int64(n)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return n, cannotRead(f.file.Name(), err)
	case err == nil && f.read < f.stamp.Size:
		return n, nil
	}
	info, err := f.file.Stat()
	if err != nil {
		return n, cannotRead(f.file.Name(), err)
	}
	if f.read != f.stamp.Size || disk.StampOf(info) != f.stamp {
		return n, changedWhileRead(f.file.Name())
	}
	return n, io.EOF
}

func changedWhileRead(path string) error {
	return fault.Other.Errorf("%q changed while it was read: try again once nothing writes to it", path)
}
