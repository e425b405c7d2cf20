package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/surety-store/surety/internal/port"
	"github.com/surety-store/surety/sim/internal/proc"
)

// How nginx runs. One process is as fast for one reader, and its CPU time can be told.
const (
	oneProcess   = "master_process off;"
	allProcesses = "worker_processes auto;"
)

// nginx serves a folder over plain HTTP, with sendfile.
type nginx struct {
	url string
	*proc.Process
}

// startNginx's result is to be stopped also after an error.
func startNginx(ctx context.Context, dir, root, processes string) (*nginx, error) {
	free, err := port.Free()
	n := &nginx{url: fmt.Sprint("http://127.0.0.1:", free)}
	if err != nil {
		return n, err
	}
	config := fmt.Sprintf(`daemon off; %s pid nginx.pid; events {}
http { access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000;
	client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
	server { listen 127.0.0.1:%d; root %q; autoindex on; } }`, processes, free, root)
	if os.Getuid() == 0 {
		config = "user root; " + config
	}
	if err := os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(config), 0o600); err != nil {
		return n, err
	}
	cmd := exec.CommandContext(context.WithoutCancel(ctx), "nginx", "-p", dir, "-c", "nginx.conf", "-e", "stderr")
	if n.Process, err = proc.Spawn(cmd, filepath.Join(dir, "nginx.log")); err != nil {
		return n, err
	}
	return n, n.Await(ctx, func() bool { return curl(ctx, "-I", n.url).Run() == nil })
}

// stop asks, since workers outlive a master that is killed.
func (n *nginx) stop() {
	if n.Process != nil {
		_ = n.Stop() // it is killed if it does not
	}
}

func (n *nginx) program() program {
	return program{name: "nginx and curl", servers: []*proc.Process{n.Process}}
}

func curl(ctx context.Context, args ...string) *exec.Cmd {
	return exec.CommandContext(ctx, "curl", append([]string{"--noproxy", "*", "-fsS"}, args...)...)
}
