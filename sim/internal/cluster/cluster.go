// Package cluster runs real nodes in one process, on loopback, in one channel.
package cluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/daemon"
	"github.com/surety-store/surety/internal/home"
	"github.com/surety-store/surety/internal/keys"
	"github.com/surety-store/surety/internal/node"
	"github.com/surety-store/surety/peering"
)

// Cluster is a channel and its nodes, each with a home under one folder.
type Cluster struct {
	dir   string
	Owner *Node

	mu    sync.Mutex
	nodes []*Node
}

// Node is a running node, driven through its API as a user would.
type Node struct {
	*client.Client
	Name string
	ID   peer.ID
	Home *home.Home

	wrap   Wrap
	daemon *daemon.Daemon
	stop   func() error
}

// Wrap stands between a node's store and the wire. Nil leaves the node honest.
type Wrap = func(peering.Sender) peering.Sender

// New starts the owner, under the given name, and has it create a channel.
func New(ctx context.Context, dir, owner string, wrap Wrap) (_ *Cluster, err error) {
	c := &Cluster{dir: dir}
	if c.Owner, err = c.Start(ctx, owner, wrap); err == nil {
		_, err = c.Owner.CreateChannel(ctx, "sim")
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// Start makes a home, and runs a node on it that is in no channel yet.
func (c *Cluster) Start(ctx context.Context, name string, wrap Wrap) (*Node, error) {
	phrase, err := keys.NewPhrase()
	if err != nil {
		return nil, err
	}
	n := &Node{Name: name, wrap: wrap}
	if n.Home, err = home.Init(filepath.Join(c.dir, name), phrase); err != nil {
		return nil, err
	}
	// So that a kept home stays on loopback too.
	if err := os.WriteFile(n.Home.Path("config.toml"), []byte("listen = [\"/ip4/127.0.0.1/tcp/0\"]\n"), 0o600); err != nil {
		return nil, err
	}
	if err := n.Resume(ctx); err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.nodes = append(c.nodes, n)
	return n, nil
}

// Add starts a node and has it join in the given role.
func (c *Cluster) Add(ctx context.Context, name string, role bond.Role, wrap Wrap) (*Node, error) {
	n, err := c.Start(ctx, name, wrap)
	if err != nil {
		return nil, err
	}
	invite, err := c.Owner.Invite(ctx, client.InviteOptions{Role: string(role)})
	if err == nil {
		_, err = n.Join(ctx, invite.Token)
	}
	if err != nil {
		return nil, fmt.Errorf("add %s: %w", name, err)
	}
	return n, nil
}

// NameOf returns the name of a node of the cluster.
func (c *Cluster) NameOf(id string) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, n := range c.nodes {
		if n.ID.String() == id {
			return n.Name
		}
	}
	return id
}

// Close stops every node, and leaves their homes.
func (c *Cluster) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	errs := make([]error, len(c.nodes))
	var stopping sync.WaitGroup
	for i, n := range c.nodes {
		stopping.Go(func() { errs[i] = n.Stop() })
	}
	stopping.Wait()
	return errors.Join(errs...)
}

// Resume runs a stopped node again. It logs to node.log in its home.
func (n *Node) Resume(ctx context.Context) error {
	config, err := n.Home.Config()
	if err != nil {
		return err
	}
	log, err := os.OpenFile(n.Home.Path("node.log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	d, err := daemon.Open(ctx, n.Home, node.Options{Config: config, WrapSender: n.wrap, Log: slog.New(slog.NewTextHandler(log, nil))})
	if err != nil {
		return errors.Join(err, log.Close())
	}
	running, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stopped := make(chan error, 1)
	go func() { stopped <- d.Run(running) }()
	api := d.Client()
	n.daemon, n.Client, n.ID = d, api, d.Node.ID()
	n.stop = sync.OnceValue(func() error {
		api.Close()
		cancel()
		return errors.Join(<-stopped, log.Close())
	})
	return nil
}

// Stop stops the node cleanly. Stopping it twice is harmless.
func (n *Node) Stop() error { return n.stop() }

// Parts returns the ledger and the peering service of a node that has joined.
func (n *Node) Parts() (*chain.Chain, *peering.Service) {
	ledger, service, err := n.daemon.Node.Parts("")
	if err != nil {
		panic(fmt.Sprintf("%s: %v", n.Name, err))
	}
	return ledger, service
}

// Ledger returns the ledger of a node that has joined.
func (n *Node) Ledger() *chain.Chain {
	ledger, _ := n.Parts()
	return ledger
}
