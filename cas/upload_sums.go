package cas

import (
	"context"
	"crypto/sha256"
	"io"

	"github.com/surety-store/surety/cas/internal/unixfs"
)

// fileSums gathers what hashStream does, over any number of pipelines.
type fileSums struct {
	hashed
	aliases *aliaser
}

func newFileSums() *fileSums { return &fileSums{aliases: newAliaser()} }

func (f *fileSums) size() int64 { return f.aliases.size }

// lanes take whole leaves, but for the file's last.
func (f *fileSums) lanes() []lane {
	return append(f.aliases.lanes(), func(data []byte) error {
		f.leaves = append(f.leaves, unixfs.Leaf(sha256.Sum256(data), int64(len(data))))
		f.checksums = append(f.checksums, checksum(data))
		return nil
	})
}

// finish hashes what the sums lack of the file.
func (f *fileSums) finish(ctx context.Context, file io.ReaderAt) (_ hashed, err error) {
	rest, pipe := io.NewSectionReader(file, f.size(), unixfs.MaxSize), pipeline{lanes: f.lanes()}
	for empty, ended := f.size() == 0, false; !ended; empty = false {
		buf, n := Buffer(unixfs.LeafSize), 0
		if n, ended, err = fill(ctx, rest, buf); err != nil || n == 0 && !empty {
			recycle(buf)
			break
		}
		_ = pipe.feed(buf[:n], buf) // hashing cannot fail
	}
	_ = pipe.finish()
	f.item = f.aliases.item()
	return f.hashed, err
}
