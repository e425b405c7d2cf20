// Package daemon puts a node and its API on a home, either to run for good or
// to carry out one command while no node runs.
package daemon

import (
	"context"
	"errors"
	"log/slog"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/api"
	"github.com/surety-store/surety/internal/home"
	"github.com/surety-store/surety/internal/node"
)

// Daemon is a node whose ports are bound.
type Daemon struct {
	Node    *node.Node
	lease   *home.Lease
	server  *api.Server
	token   string
	offline bool
}

// Open takes the home for a node, and binds its ports. Run must follow.
func Open(ctx context.Context, h *home.Home, o node.Options) (*Daemon, error) {
	lease, err := h.LeaseForNode(ctx, func() { o.Log.Info("waiting for a command that has the store open") })
	if err != nil {
		return nil, err
	}
	return open(h, lease, o)
}

func open(h *home.Home, lease *home.Lease, o node.Options) (_ *Daemon, err error) {
	d := &Daemon{lease: lease, offline: o.Offline}
	if d.token, err = h.Token(); err == nil {
		d.Node, err = node.Open(h, o)
	}
	if err != nil {
		return nil, errors.Join(err, lease.Close())
	}
	if d.server, err = api.Listen(o.Config.API, d.Node, d.token, o.Log); err == nil {
		err = lease.Publish(d.server.URL(), home.NoGroup)
	}
	if err != nil {
		return nil, errors.Join(err, d.Node.Close(), lease.Close())
	}
	return d, nil
}

// URL returns where the API is served.
func (d *Daemon) URL() string { return d.server.URL() }

// Client returns a client of the daemon's API.
func (d *Daemon) Client() *client.Client { return client.New(d.URL(), d.token) }

// Run serves until ctx ends or the node fails, and then closes everything.
func (d *Daemon) Run(ctx context.Context) error {
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return d.server.Run(ctx) })
	if !d.offline {
		g.Go(func() error { return d.Node.Run(ctx) })
	}
	return errors.Join(g.Wait(), d.Node.Close(), d.lease.Close())
}

// Visit calls use with a client of whoever has the home's store open. If no
// one has, this process opens it and serves other commands too. It then calls
// finished, so that they do not wait on its output, and outlasts them.
func Visit(ctx context.Context, h *home.Home, log *slog.Logger, use func(*client.Client) error, finished func()) error {
	visit, err := h.Visit(ctx)
	if err != nil {
		return err
	}
	defer visit.Close()
	if visit.Lease == nil {
		token, err := h.Token()
		if err != nil {
			return err
		}
		return use(client.New(visit.URL, token))
	}

	d, err := open(h, visit.Lease, node.Options{Config: home.Config{API: "127.0.0.1:0"}, Offline: true, Log: log})
	if err != nil {
		return err
	}
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	stopped := make(chan error, 1)
	go func() { stopped <- d.Run(serving) }()
	c := d.Client()
	err = use(c)
	c.Close()
	finished()
	_ = visit.Lease.AwaitGuests(ctx) // when told to stop, it stops them too
	stop()
	return errors.Join(err, <-stopped)
}
