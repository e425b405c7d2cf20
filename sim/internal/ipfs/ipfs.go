// Package ipfs runs real Kubo daemons, for tests and benchmarks.
package ipfs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/surety-store/surety/sim/internal/proc"
)

// Node is a repository, and the daemon that runs on it, if any.
type Node struct {
	Binary, Repo string
	ID, Addr     string // Addr ends in /p2p/ID
	*proc.Process
}

// Command returns a command on the repository, not yet started.
func (n *Node) Command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, n.Binary, args...)
	cmd.Env = append(os.Environ(), "IPFS_PATH="+n.Repo, "IPFS_TELEMETRY=off")
	return cmd
}

// Run gives a command, and returns its output.
func (n *Node) Run(ctx context.Context, args ...string) (string, error) {
	out, err := n.Command(ctx, args...).Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("ipfs %s: %s", args[0], exit.Stderr)
	}
	return strings.TrimSpace(string(out)), err
}

// Start makes the repository and runs the daemon. The test profile keeps it on
// loopback, with no bootstrap list.
func (n *Node) Start(ctx context.Context) (err error) {
	if _, err := n.Run(ctx, "init", "-p", "test,unixfs-v1-2025"); err != nil {
		return err
	}
	if n.Process, err = proc.Spawn(n.Command(ctx, "daemon"), filepath.Join(n.Repo, "daemon.log")); err != nil {
		return err
	}
	if err := n.Await(ctx, func() bool { return strings.Contains(n.Log(), "Daemon is ready") }); err != nil {
		return err
	}
	addrs, err := n.Run(ctx, "id", "-f", "<addrs>")
	n.Addr, _, _ = strings.Cut(addrs, "\n")
	_, n.ID, _ = strings.Cut(n.Addr, "/p2p/")
	return err
}
