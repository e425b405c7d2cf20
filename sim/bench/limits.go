package main

import (
	"context"
	"crypto/sha1"
	"crypto/sha256"
	"hash"
	"io"
	"os"
	"os/exec"
	"path/filepath"

	"golang.org/x/sync/errgroup"
)

// The limits: what a put cannot do without, each by itself.
var (
	hashing = program{name: "hashing alone", inProcess: true}
	copying = program{name: "`cp`"}
	writing = program{name: "the disk alone"}
)

// hashAll computes a file's SHA-256, its SHA-1, and its SHA-1 again as for its pages, all at once.
func (in input) hashAll() error {
	f, err := os.Open(in.path)
	if err != nil {
		return err
	}
	defer f.Close()
	var g errgroup.Group
	for _, h := range []hash.Hash{sha256.New(), sha1.New(), sha1.New()} {
		g.Go(func() error {
			_, err := io.CopyBuffer(h, io.NewSectionReader(f, 0, in.size), make([]byte, 256<<10))
			return err
		})
	}
	return g.Wait()
}

// copied returns a step that copies it, and shares no blocks with the original.
func (in input) copied(ctx context.Context, out string) func() error {
	return func() error { return execute(exec.CommandContext(ctx, "cp", "-r", "--reflink=never", in.path, out)) }
}

// written returns a step that writes a file to the disk, past the page cache.
func (in input) written(ctx context.Context, out string) func() error {
	return func() error {
		return execute(exec.CommandContext(ctx, "dd", "if="+in.path, "of="+out, "bs=4M", "oflag=direct", "conv=fsync"))
	}
}

// tryWriting returns why written does not work in a folder, as with some file systems and some dd.
func tryWriting(ctx context.Context, dir string) error {
	in, out := fileInput(dir, treeFileSize), filepath.Join(dir, "tried")
	return steps(in.renew, in.written(ctx, out), in.checked(out))
}
