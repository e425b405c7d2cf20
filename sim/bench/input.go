package main

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/surety-store/surety/sim/internal/data"
)

const (
	treeFileSize = 4 << 10
	perFolder    = 100
)

// noise names an endless stream of random bytes, which can be read again. It is
// AES in counter mode, since that is several times as fast as any other source.
type noise [16]byte

func newNoise() (n noise) {
	_, _ = rand.Read(n[:]) // never fails
	return n
}

func (n noise) reader(size int64) io.Reader {
	block, _ := aes.NewCipher(n[:]) // the key's size is valid
	return io.LimitReader(keystream{cipher.NewCTR(block, make([]byte, aes.BlockSize))}, size)
}

type keystream struct{ cipher.Stream }

func (k keystream) Read(p []byte) (int, error) {
	clear(p)
	k.XORKeyStream(p, p)
	return len(p), nil
}

// input is a file or tree that is stored, and compared with what comes back.
type input struct {
	path string
	// size is that of each file, and files is 0 unless it is a tree.
	size  int64
	files int
}

func fileInput(dir string, size int64) input {
	return input{path: filepath.Join(dir, fmt.Sprint("file-", size)), size: size}
}

func treeInput(dir string, files int) input {
	return input{filepath.Join(dir, fmt.Sprint("tree-", files)), treeFileSize, files}
}

func (in input) String() string {
	if in.files > 0 {
		return count(in.files) + " files"
	}
	return sizeOf(in.size)
}

func (in input) bytes() int64 { return in.size * int64(max(in.files, 1)) }

// renew fills it with new random bytes. It writes over the old, which costs the file system least.
func (in input) renew() error {
	source, buffer := newNoise().reader(in.bytes()), make([]byte, min(in.size, 1<<20))
	for i := range max(in.files, 1) {
		path := in.path
		if in.files > 0 {
			path = filepath.Join(path, fmt.Sprint(i/perFolder), fmt.Sprint(i%perFolder))
		}
		if i%perFolder == 0 {
			if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
				return err
			}
		}
		if err := overwrite(path, 0, io.LimitReader(source, in.size), buffer); err != nil {
			return err
		}
	}
	return nil
}

func overwrite(path string, offset int64, with io.Reader, buffer []byte) error {
	f, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY, 0o644)
	if err != nil {
		return err
	}
	_, err = io.CopyBuffer(io.NewOffsetWriter(f, offset), with, buffer)
	return errors.Join(err, f.Close())
}

// equals compares it with a download.
func (in input) equals(path string) error {
	if in.files > 0 {
		return data.Same(in.path, path)
	}
	original, err := os.Open(in.path)
	if err != nil {
		return err
	}
	defer original.Close()
	return fileHas(path, original)
}

// checked returns a step that compares a download with it, and deletes the download.
func (in input) checked(path string) func() error {
	return func() error { return errors.Join(in.equals(path), os.RemoveAll(path)) }
}

func fileHas(path string, want io.Reader) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return compare(want, func(w io.Writer) error {
		_, err := io.Copy(w, f)
		return err
	})
}

// compare holds what a download writes against the original.
func compare(want io.Reader, download func(io.Writer) error) error {
	c := &data.Comparer{Want: want}
	if err := download(c); err != nil || c.Whole() {
		return err
	}
	return errors.New("a download differs from the original")
}
