package main

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/sim/internal/ipfs"
)

// kubo is a daemon that adds, one that reads, and perhaps some that hold copies.
// Its steps concern what was added last.
type kubo struct {
	nodes         []*ipfs.Node
	adder, reader *ipfs.Node
	holders       []*ipfs.Node
	cid           string
}

// startKubo's result is to be stopped also after an error.
func startKubo(ctx context.Context, binary, dir string, holders int) (*kubo, error) {
	k := &kubo{}
	for i := range 2 + holders {
		n := &ipfs.Node{Binary: binary, Repo: filepath.Join(dir, fmt.Sprint("kubo-", i))}
		k.nodes = append(k.nodes, n)
		if err := n.Start(ctx); err != nil {
			return k, err
		}
	}
	k.adder, k.reader, k.holders = k.nodes[0], k.nodes[1], k.nodes[2:]
	// Each has one source, which spares Bitswap its duplicate blocks.
	return k, onEach(ctx, k.nodes[1:], "swarm", "connect", k.adder.Addr)
}

func (k *kubo) stop() {
	for _, n := range k.nodes {
		n.Kill()
	}
}

func (k *kubo) program() program {
	p := program{name: byKubo}
	for _, n := range k.nodes {
		p.servers = append(p.servers, n.Process)
	}
	return p
}

// onEach gives a command on several nodes at once.
func onEach(ctx context.Context, nodes []*ipfs.Node, args ...string) error {
	var g errgroup.Group
	for _, n := range nodes {
		g.Go(func() error {
			_, err := n.Run(ctx, args...)
			return err
		})
	}
	return g.Wait()
}

// on returns a step that gives a command that ends with the CID.
func (k *kubo) on(ctx context.Context, nodes []*ipfs.Node, args ...string) func() error {
	return func() error { return onEach(ctx, nodes, slices.Concat(args, []string{k.cid})...) }
}

func (k *kubo) add(ctx context.Context, in input) func() error {
	return func() (err error) {
		k.cid, err = k.adder.Run(ctx, "add", "-Qr", in.path)
		return err
	}
}

func (k *kubo) pin(ctx context.Context, nodes ...*ipfs.Node) func() error {
	return k.on(ctx, nodes, "pin", "add")
}

// export follows the reader's pin, which is Kubo's fast way; a bare get is far slower.
func (k *kubo) export(ctx context.Context, out string) func() error {
	return k.on(ctx, []*ipfs.Node{k.reader}, "get", "--progress=false", "-o", out)
}

func (k *kubo) drop(ctx context.Context, nodes ...*ipfs.Node) func() error {
	return func() error {
		return steps(k.on(ctx, nodes, "pin", "rm"), func() error { return onEach(ctx, nodes, "repo", "gc") })
	}
}
