package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/sim/internal/ipfs"
)

// kubo is five daemons: one that adds, three that pin, and one that reads.
type kubo struct{ nodes []*ipfs.Node }

func startKubo(ctx context.Context, binary, dir string) (*kubo, error) {
	k := &kubo{}
	for i := range 5 {
		n := &ipfs.Node{Binary: binary, Repo: filepath.Join(dir, fmt.Sprint("kubo-", i))}
		k.nodes = append(k.nodes, n)
		if err := n.Start(ctx); err != nil {
			return k, err
		}
	}
	// Each has one source, which spares Bitswap its duplicate blocks.
	for _, n := range k.nodes[1:] {
		if _, err := n.Run(ctx, "swarm", "connect", k.nodes[0].Addr); err != nil {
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
		id, err = adder.Run(ctx, "add", "-Q", path)
		return err
	}
	// on is a command that ends with the CID, given on several nodes at once.
	on := func(nodes []*ipfs.Node, args ...string) func() error {
		return func() error {
			var g errgroup.Group
			for _, n := range nodes {
				g.Go(func() error {
					_, err := n.Run(ctx, slices.Concat(args, []string{id})...)
					return err
				})
			}
			return g.Wait()
		}
	}
	drop := func(nodes ...*ipfs.Node) func() error {
		return func() error {
			err := on(nodes, "pin", "rm")()
			for _, n := range nodes {
				_, failed := n.Run(ctx, "repo", "gc")
				err = errors.Join(err, failed)
			}
			return err
		}
	}
	pin := on([]*ipfs.Node{reader}, "pin", "add")
	return steps(
		func() error { return timed(putLocal, add) },
		drop(adder),
		func() error { return timed(putCopies, func() error { return steps(add, on(holders, "pin", "add")) }) },
		drop(holders...),
		func() error { return timed(getStore, pin) },
		drop(reader),
		// Pinning first is Kubo's fast way; a bare get is far slower.
		func() error {
			return timed(getOutput, func() error { return steps(pin, on([]*ipfs.Node{reader}, "get", "--progress=false", "-o", out)) })
		},
		drop(reader, adder),
	)
}
