package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/surety-store/surety/sim/internal/proc"
)

// rsync is a daemon on loopback that offers the source folder, unencrypted.
type rsync struct {
	url string
	*proc.Process
}

func startRsync(ctx context.Context, dir, source string) (*rsync, error) {
	free, err := (&net.ListenConfig{}).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return &rsync{}, err
	}
	r := &rsync{url: fmt.Sprintf("rsync://%s/source/", free.Addr())}
	config := fmt.Sprintf("address = 127.0.0.1\nport = %d\nuse chroot = no\nreverse lookup = no\n", free.Addr().(*net.TCPAddr).Port)
	if os.Getuid() == 0 {
		config += "uid = 0\ngid = 0\n"
	}
	path := filepath.Join(dir, "rsyncd.conf")
	if err := errors.Join(free.Close(), os.WriteFile(path, []byte(config+"[source]\npath = "+source+"\n"), 0o600)); err != nil {
		return r, err
	}
	if r.Process, err = proc.Spawn(exec.CommandContext(ctx, "rsync", "--daemon", "--no-detach", "--config", path), filepath.Join(dir, "rsyncd.log")); err != nil {
		return r, err
	}
	return r, r.Await(ctx, func() bool { return exec.CommandContext(ctx, "rsync", r.url).Run() == nil })
}

func (r *rsync) stop() { r.Kill() }

// round copies the file down for each of the two gets: to rsync they are one job.
func (r *rsync) round(ctx context.Context, path, out string, timed timer) error {
	download := func() error {
		if text, err := exec.CommandContext(ctx, "rsync", "--whole-file", r.url+filepath.Base(path), out).CombinedOutput(); err != nil {
			return fmt.Errorf("%w: %s", err, text)
		}
		return nil
	}
	return steps(
		func() error { return timed(getStore, download) },
		func() error { return os.Remove(out) },
		func() error { return timed(getOutput, download) },
	)
}
