package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/data"
	"github.com/surety-store/surety/sim/internal/proc"
)

// surety is a channel of three providers and two members.
type surety struct {
	nodes            []*proc.Node
	uploader, reader *proc.Node
}

var suretyNames = []string{"provider-1", "provider-2", "provider-3", "uploader", "reader"}

func startSurety(ctx context.Context, binary, dir string) (*surety, error) {
	s := &surety{}
	for i, name := range suretyNames {
		n, err := proc.Init(ctx, binary, filepath.Join(dir, name))
		if s.nodes = append(s.nodes, n); err == nil {
			err = n.Start(ctx)
		}
		switch {
		case err != nil:
		case i == 0:
			_, err = proc.JSON[client.Channel](ctx, n, "channel", "create", "bench")
		case i < 3:
			err = s.nodes[0].Admit(ctx, n, "provider")
		default:
			err = s.nodes[0].Admit(ctx, n, "member")
		}
		if err != nil {
			return s, err
		}
	}
	s.uploader, s.reader = s.nodes[3], s.nodes[4]
	return s, nil
}

func (s *surety) stop() {
	for _, n := range s.nodes {
		n.Kill()
	}
}

// putCopies puts a file, and waits until all three holders have accepted it.
func (s *surety) putCopies(ctx context.Context, path string) (client.File, error) {
	file, err := proc.JSON[client.File](ctx, s.uploader, "put", path)
	if err != nil {
		return file, err
	}
	c, err := client.Open(s.uploader.Home)
	if err != nil {
		return file, err
	}
	defer c.Close()
	return file, s.uploader.Await(ctx, func() bool {
		f, _ := c.Stat(ctx, file.URI)
		return len(f.Holders) == 3
	})
}

func (s *surety) round(ctx context.Context, path, out string, timed timer) error {
	var file client.File
	// on is a command that ends with the file's URI.
	on := func(n *proc.Node, args ...string) func() error {
		return func() error {
			_, err := proc.JSON[struct{}](ctx, n, append(args, file.URI)...)
			return err
		}
	}
	return steps(
		func() error {
			return timed(putLocal, func() (err error) {
				file, err = proc.JSON[client.File](ctx, s.uploader, "put", "--local", path)
				return err
			})
		},
		on(s.uploader, "rm"),
		func() error {
			return timed(putCopies, func() (err error) {
				file, err = s.putCopies(ctx, path)
				return err
			})
		},
		func() error { return timed(getStore, on(s.reader, "get")) },
		on(s.reader, "rm"),
		func() error { return timed(getOutput, on(s.reader, "get", "-o", out)) },
		on(s.reader, "rm"),
		on(s.uploader, "rm"),
	)
}

// watchMemory moves one large file through new nodes, and prints their peaks.
func watchMemory(ctx context.Context, o options, dir string) error {
	path := filepath.Join(dir, "data.bin")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	if err := data.Write(path, time.Now().UnixNano(), o.memorySize); err != nil {
		return err
	}
	s, err := startSurety(ctx, o.surety, dir)
	defer s.stop()
	if err != nil {
		return err
	}
	file, err := s.putCopies(ctx, path)
	if err != nil {
		return err
	}
	got, err := proc.JSON[client.Location](ctx, s.reader, "get", file.URI)
	if err != nil {
		return err
	}
	fmt.Printf("\nPeak resident memory while %s is put on three holders and got by another member\n\n", humanize.IBytes(uint64(o.memorySize)))
	for i, n := range s.nodes {
		peak, err := n.PeakMemory()
		if err != nil {
			return err
		}
		fmt.Printf("%-12s %d MiB\n", suretyNames[i], peak>>20)
	}
	return data.Same(path, got.Path)
}
