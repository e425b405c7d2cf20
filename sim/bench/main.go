// Command bench times the real binary beside Kubo, rsync and nginx, on loopback,
// turn about and on new random data each round. docs/performance.md has the
// method and the figures.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/dustin/go-humanize"
)

type options struct {
	surety, ipfs     string
	size, memorySize int64
	rounds, objects  int
	only             string
}

func main() {
	var o options
	o.size, o.memorySize = 1<<30, 4<<30
	sizeFlag := func(name, usage string, into *int64) {
		flag.Func(name, usage, func(s string) error {
			n, err := humanize.ParseBytes(s)
			*into = int64(n)
			return err
		})
	}
	flag.StringVar(&o.surety, "surety", "bin/surety", "the binary to time")
	flag.StringVar(&o.ipfs, "ipfs", "bin/tools/ipfs", "Kubo's binary")
	flag.StringVar(&o.only, "only", "", "run one part: files, memory, feeds, scale, bags, gateway or downloads")
	flag.IntVar(&o.rounds, "rounds", 5, "times to run each job")
	flag.IntVar(&o.objects, "objects", 100_000, "in the larger channel of the part scale; the part bags makes a fifth as many bags")
	sizeFlag("size", "of the timed file (default 1GiB)", &o.size)
	sizeFlag("memory-size", "of the file that moves while memory is watched (default 4GiB)", &o.memorySize)
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, o)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, o options) (err error) {
	if o.rounds < 1 || o.objects < 100 {
		return errors.New("-rounds must be 1 or more, and -objects 100 or more")
	}
	dir, err := os.MkdirTemp("", "surety-bench-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	for _, path := range []*string{&o.surety, &o.ipfs} {
		if *path, err = filepath.Abs(*path); err != nil {
			return err
		}
	}
	ran := false
	for _, part := range []struct {
		name string
		run  func(context.Context, options, string) error
	}{{"files", timeJobs}, {"memory", watchMemory}, {"feeds", benchFeeds}, {"scale", benchScale}, {"bags", benchBags}, {"gateway", benchGateway}, {"downloads", benchDownloads}} {
		if o.only != "" && o.only != part.name {
			continue
		}
		ran = true
		scratch := filepath.Join(dir, part.name)
		if err := errors.Join(part.run(ctx, o, scratch), os.RemoveAll(scratch)); err != nil {
			return err
		}
	}
	if !ran {
		return fmt.Errorf("there is no part %q: use files, memory, feeds, scale, bags, gateway or downloads", o.only)
	}
	return nil
}
