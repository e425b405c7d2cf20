package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/sim/internal/proc"
)

// kubo is five daemons: one that adds, three that pin, and one that reads.
// The test profile keeps them on loopback, with no bootstrap list.
type kubo struct{ nodes []*kuboNode }

type kuboNode struct {
	binary, repo, addr string
	*proc.Process
}

func (n *kuboNode) command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, n.binary, args...)
	cmd.Env = append(os.Environ(), "IPFS_PATH="+n.repo, "IPFS_TELEMETRY=off")
	return cmd
}

func (n *kuboNode) run(ctx context.Context, args ...string) (string, error) {
	out, err := n.command(ctx, args...).Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("ipfs %s: %s", args[0], exit.Stderr)
	}
	return strings.TrimSpace(string(out)), err
}

func (n *kuboNode) start(ctx context.Context) (err error) {
	if _, err := n.run(ctx, "init", "-p", "test,unixfs-v1-2025"); err != nil {
		return err
	}
	if n.Process, err = proc.Spawn(n.command(ctx, "daemon"), filepath.Join(n.repo, "daemon.log")); err != nil {
		return err
	}
	if err := n.Await(ctx, func() bool { return strings.Contains(n.Log(), "Daemon is ready") }); err != nil {
		return err
	}
	addrs, err := n.run(ctx, "id", "-f", "<addrs>")
	n.addr, _, _ = strings.Cut(addrs, "\n")
	return err
}

func startKubo(ctx context.Context, binary, dir string) (*kubo, error) {
	k := &kubo{}
	for i := range 5 {
		n := &kuboNode{binary: binary, repo: filepath.Join(dir, fmt.Sprint("kubo-", i))}
		k.nodes = append(k.nodes, n)
		if err := n.start(ctx); err != nil {
			return k, err
		}
	}
	// Each has one source, which spares Bitswap its duplicate blocks.
	for _, n := range k.nodes[1:] {
		if _, err := n.run(ctx, "swarm", "connect", k.nodes[0].addr); err != nil {
			return k, err
		}
	}
	return k, nil
}

func (k *kubo) stop() {
	for _, n := range k.nodes {
		n.Kill()
	}
}

func (k *kubo) round(ctx context.Context, path, out string, timed timer) error {
	adder, holders, reader := k.nodes[0], k.nodes[1:4], k.nodes[4]
	var id string
	add := func() (err error) {
		id, err = adder.run(ctx, "add", "-Q", path)
		return err
	}
	// on is a command that ends with the CID, given on several nodes at once.
	on := func(nodes []*kuboNode, args ...string) func() error {
		return func() error {
			var g errgroup.Group
			for _, n := range nodes {
				g.Go(func() error {
					_, err := n.run(ctx, slices.Concat(args, []string{id})...)
					return err
				})
			}
			return g.Wait()
		}
	}
	drop := func(nodes ...*kuboNode) func() error {
		return func() error {
			err := on(nodes, "pin", "rm")()
			for _, n := range nodes {
				_, failed := n.run(ctx, "repo", "gc")
				err = errors.Join(err, failed)
			}
			return err
		}
	}
	pin := on([]*kuboNode{reader}, "pin", "add")
	return steps(
		func() error { return timed(putLocal, add) },
		drop(adder),
		func() error { return timed(putCopies, func() error { return steps(add, on(holders, "pin", "add")) }) },
		drop(holders...),
		func() error { return timed(getStore, pin) },
		drop(reader),
		// Pinning first is Kubo's fast way; a bare get is far slower.
		func() error {
			return timed(getOutput, func() error { return steps(pin, on([]*kuboNode{reader}, "get", "--progress=false", "-o", out)) })
		},
		drop(reader, adder),
	)
}
