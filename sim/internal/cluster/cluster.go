// Package cluster runs real nodes in one process, on loopback, in one channel.
package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/home"
	"github.com/surety-store/surety/internal/keys"
	"github.com/surety-store/surety/internal/port"
	"github.com/surety-store/surety/p2p"
	"github.com/surety-store/surety/sim/internal/link"
)

// Cluster is some nodes, each with a home under one folder. It is safe for concurrent use.
type Cluster struct {
	Dir   string
	Links *link.Network
	// Ahead is how far every clock is ahead of the machine's, so that some can be set back.
	Ahead time.Duration

	mu    sync.Mutex
	nodes []*Node
}

// Add makes a home for a new account, and runs a node on it.
func (c *Cluster) Add(ctx context.Context, name string) (*Node, error) {
	phrase, err := keys.NewPhrase()
	if err != nil {
		return nil, err
	}
	return c.Restore(ctx, name, phrase)
}

// Restore is Add for an account that has a phrase already.
func (c *Cluster) Restore(ctx context.Context, name string, phrase keys.Phrase) (_ *Node, err error) {
	n := &Node{Name: name, cluster: c}
	if n.Home, err = home.Init(filepath.Join(c.Dir, name), phrase); err != nil {
		return nil, err
	} else if n.Keys, err = n.Home.Keys(); err != nil {
		return nil, err
	}
	free, err := port.Free()
	if err != nil {
		return nil, err
	}
	n.ID, n.Address = p2p.IDOf(n.Keys.Node), fmt.Sprint("/ip4/127.0.0.1/tcp/", free)
	n.socket = fmt.Sprint("127.0.0.1:", free)
	n.Dialer = c.Links.Attach(name, n.socket)
	// In its file, so that a kept home stays on loopback too.
	if err := os.WriteFile(n.Home.Path("config.toml"), fmt.Appendf(nil, "listen = [%q]\n", n.Address), 0o600); err != nil {
		return nil, err
	}
	c.mu.Lock()
	c.nodes = append(c.nodes, n)
	c.mu.Unlock()
	return n, n.Start(ctx)
}

// Nodes returns every node that was added, in that order.
func (c *Cluster) Nodes() []*Node {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.nodes)
}

// Named returns the nodes with these names.
func (c *Cluster) Named(names ...string) (nodes []*Node) {
	all := c.Nodes()
	for _, name := range names {
		if i := slices.IndexFunc(all, func(n *Node) bool { return n.Name == name }); i >= 0 {
			nodes = append(nodes, all[i])
		}
	}
	return nodes
}

// NameOf returns the name of a node of the cluster.
func (c *Cluster) NameOf(id peer.ID) string {
	for _, n := range c.Nodes() {
		if n.ID == id {
			return n.Name
		}
	}
	return id.String()
}

// Close stops every node, and leaves their homes.
func (c *Cluster) Close() error {
	nodes := c.Nodes()
	errs := make([]error, len(nodes))
	var stopping sync.WaitGroup
	for i, n := range nodes {
		stopping.Go(func() { errs[i] = n.Stop() })
	}
	stopping.Wait()
	for _, n := range nodes {
		c.Links.Reset(n.Name)
	}
	return errors.Join(errs...)
}
