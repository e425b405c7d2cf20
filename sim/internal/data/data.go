// Package data makes the files that simulations, tests and benchmarks store,
// and compares what comes back.
package data

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
)

// Reader returns bytes that follow from the seed and the name.
func Reader(seed int64, name string, size int64) io.Reader {
	return io.LimitReader(rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, seed, " ", name))), size)
}

// Write makes a file whose bytes follow from the seed and the file's name.
func Write(path string, seed, size int64) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = io.Copy(f, Reader(seed, filepath.Base(path), size))
	return errors.Join(err, f.Close())
}

// Comparer is a writer that holds what it is given against Want.
type Comparer struct {
	Want    io.Reader
	Differs bool
	buffer  []byte
}

func (c *Comparer) Write(got []byte) (int, error) {
	c.buffer = slices.Grow(c.buffer[:0], len(got))[:len(got)]
	if _, err := io.ReadFull(c.Want, c.buffer); err != nil || !bytes.Equal(c.buffer, got) {
		c.Differs = true
	}
	return len(got), nil
}

// Whole reports whether exactly the wanted bytes were written.
func (c *Comparer) Whole() bool {
	n, _ := c.Want.Read(make([]byte, 1))
	return n == 0 && !c.Differs
}

// Same compares two files or trees without the store's help.
func Same(a, b string) error {
	first, errA := digest(a)
	second, errB := digest(b)
	if err := errors.Join(errA, errB); err != nil || bytes.Equal(first, second) {
		return err
	}
	return errors.New("its bytes differ from the original")
}

func digest(root string) ([]byte, error) {
	root, err := filepath.EvalSymlinks(root)
	if err != nil {
		return nil, err
	}
	h := sha256.New()
	err = filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		switch name := path[len(root):]; d.Type() {
		case fs.ModeDir:
			fmt.Fprintf(h, "dir %q", name)
		case fs.ModeSymlink:
			target, err := os.Readlink(path)
			fmt.Fprintf(h, "link %q %q", name, target)
			return err
		case 0:
			f, err := os.Open(path)
			if err != nil {
				return err
			}
			defer f.Close()
			n, err := io.Copy(h, f)
			fmt.Fprintf(h, "file %q %d", name, n)
			return err
		}
		return nil
	})
	return h.Sum(nil), err
}
