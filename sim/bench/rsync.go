package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	"github.com/surety-store/surety/internal/port"
	"github.com/surety-store/surety/sim/internal/proc"
)

// rsync is a daemon on loopback that offers the inputs of a folder, unencrypted.
type rsync struct {
	port int
	*proc.Process
}

// startRsync's result is to be killed also after an error.
func startRsync(ctx context.Context, dir string) (r *rsync, err error) {
	r = &rsync{}
	if r.port, err = port.Free(); err != nil {
		return r, err
	}
	config := fmt.Sprintf("address = 127.0.0.1\nport = %d\nuse chroot = no\nreverse lookup = no\n", r.port)
	if os.Getuid() == 0 {
		config += "uid = 0\ngid = 0\n"
	}
	path := filepath.Join(dir, "rsyncd.conf")
	if err := os.WriteFile(path, []byte(config+"[source]\npath = "+dir+"\n"), 0o600); err != nil {
		return r, err
	}
	if r.Process, err = proc.Spawn(exec.CommandContext(ctx, "rsync", "--daemon", "--no-detach", "--config", path), filepath.Join(dir, "rsyncd.log")); err != nil {
		return r, err
	}
	return r, r.Await(ctx, func() bool { return exec.CommandContext(ctx, "rsync", r.url()).Run() == nil })
}

func (r *rsync) url() string { return fmt.Sprintf("rsync://127.0.0.1:%d/source/", r.port) }

func (r *rsync) program() program { return program{name: byRsync, servers: []*proc.Process{r.Process}} }

// get returns a step that copies with no search for differences, no temporary names, and no owners or times.
func (r *rsync) get(ctx context.Context, in input, out string, within ...string) func() error {
	from := r.url() + filepath.Base(in.path)
	if in.files > 0 {
		from += "/"
	}
	line := slices.Concat(within, []string{"rsync", "--recursive", "--whole-file", "--inplace", from, out})
	return func() error { return execute(exec.CommandContext(ctx, line[0], line[1:]...)) }
}
