// Package daemon puts a node and its API on a home, either to run for good or
// to carry out one command while no node runs.
package daemon

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/api"
	"github.com/surety-store/surety/internal/gateway"
	"github.com/surety-store/surety/internal/home"
	"github.com/surety-store/surety/internal/kachery/server"
	"github.com/surety-store/surety/internal/node"
	"github.com/surety-store/surety/internal/room"
)

// Daemon is a node whose ports are bound.
type Daemon struct {
	Node    *node.Node
	lease   *home.Lease
	server  *api.Server
	kachery *server.Server  // nil unless asked for
	gateway *gateway.Server // the same
	reserve *room.Reserve
	log     *slog.Logger
	token   string
	group   home.Group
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

func open(h *home.Home, lease *home.Lease, o node.Options) (*Daemon, error) {
	d := &Daemon{lease: lease, reserve: room.Keep(h.Path(), o.Log), log: o.Log, offline: o.Offline}
	if err := d.reserve.Guard(ended(), func() error { return d.open(h, o) }); err != nil {
		return nil, err
	}
	return d, nil
}

// ended returns a context for work that should not wait for room on the disk.
func ended() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

func (d *Daemon) open(h *home.Home, o node.Options) (err error) {
	if d.group, err = home.LookUpGroup(o.Config.Group); err == nil {
		err = d.lease.Mend(o.Log)
	}
	if err == nil {
		d.token, err = h.Token()
	}
	if err == nil {
		d.Node, err = node.Open(h, o)
	}
	if err != nil {
		return errors.Join(err, d.leave())
	}
	if err := d.listen(h, o, d.group); err != nil {
		return errors.Join(err, d.Node.Close(), d.leave())
	}
	return nil
}

// leave gives up the home.
func (d *Daemon) leave() error {
	d.reserve.Close()
	return d.lease.Close()
}

// listen binds the APIs, and publishes the operator's last, since whoever
// finds that takes the node for ready.
func (d *Daemon) listen(h *home.Home, o node.Options, group home.Group) (err error) {
	var groupToken string
	if !o.Offline {
		if groupToken, err = d.admit(h, group, o.Log); err != nil {
			return err
		}
	}
	if o.Config.KacheryAPI == "" {
		err = h.WithdrawKachery()
	} else {
		d.kachery, err = server.Listen(server.Config{
			Address: o.Config.KacheryAPI, Channel: o.Config.KacheryChannel, Group: group, Home: h, Node: d.Node, Log: o.Log,
		})
	}
	if err != nil {
		return err
	}
	if d.gateway, err = d.Node.ListenGateway(); err == nil {
		d.server, err = api.Listen(o.Config.API, d.Node, d.token, o.Log)
	}
	if err == nil {
		d.server.AdmitGroup(groupToken)
		d.server.ShowGateway(d.gateway)
		d.Node.AnnounceGateway(d.gateway)
		err = d.lease.Publish(d.server.URL(), group)
	}
	if err != nil && d.kachery != nil {
		err = errors.Join(err, d.kachery.Close())
	}
	if err != nil && d.gateway != nil {
		err = errors.Join(err, d.gateway.Close())
	}
	return err
}

// admit lets a group use the home and the store, or shuts out the one that did.
func (d *Daemon) admit(h *home.Home, group home.Group, log *slog.Logger) (token string, err error) {
	if group == home.NoGroup && !h.Shared() {
		return "", nil
	}
	if token, err = h.Admit(group); err != nil {
		return "", err
	}
	if dir := h.Obstacle(group); dir != "" && group != home.NoGroup {
		log.Warn("the group may not be able to reach the home, because of a folder above it", "folder", dir)
	}
	return token, d.Node.AdmitGroup(group)
}

// URL returns where the API is served.
func (d *Daemon) URL() string { return d.server.URL() }

// Client returns a client of the daemon's API.
func (d *Daemon) Client() *client.Client { return client.New(d.URL(), d.token) }

// Run serves until ctx ends or the node fails, and then closes everything. If a
// full disk keeps it from closing, it returns all the same; see room's Guard.
func (d *Daemon) Run(ctx context.Context) error {
	return d.reserve.Guard(ctx, func() error { return d.run(ctx) })
}

func (d *Daemon) run(ctx context.Context) error {
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { d.tend(ctx); return nil })
	g.Go(func() error { return d.server.Run(ctx) })
	if d.kachery != nil {
		g.Go(func() error { return d.kachery.Run(ctx) })
	}
	if d.gateway != nil {
		d.log.Info("serving the gateway", "url", d.gateway.URL())
		g.Go(func() error { return d.gateway.Run(ctx) })
	}
	if !d.offline {
		g.Go(func() error { return d.Node.Run(ctx) })
	}
	return errors.Join(g.Wait(), d.Node.Close(), d.leave())
}

// tend keeps the reserve whole, and the node to be found.
func (d *Daemon) tend(ctx context.Context) {
	for tick := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		d.reserve.Refill()
		if err := d.lease.Republish(d.URL(), d.token, d.group); err != nil {
			d.log.Debug("cannot publish the API again", "err", err)
		}
	}
}

// Visit calls use with a client of whoever has the home's store open. If no
// one has, this process opens it and serves other commands too. It then calls
// finished, so that they do not wait on its output, and outlasts them.
func Visit(ctx context.Context, h *home.Home, log *slog.Logger, use func(*client.Client) error, finished func()) error {
	if h.Foreign() { // only its operator may open the store
		c, err := client.Open(h.Path())
		if err != nil {
			return err
		}
		return use(c)
	}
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

	saved, err := h.Config()
	if err != nil {
		return errors.Join(err, visit.Lease.Close())
	}
	config := home.Config{API: "127.0.0.1:0", Quota: saved.Quota, Store: saved.Store, GatewayURL: saved.GatewayURL}
	d, err := open(h, visit.Lease, node.Options{Config: config, Offline: true, Log: log})
	if err != nil {
		return err
	}
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	stopped := make(chan error, 1)
	go func() { stopped <- d.Run(serving) }()
	c := d.Client()
	err = d.reserve.Guard(ended(), func() error { return use(c) })
	c.Close()
	finished()
	_ = visit.Lease.AwaitGuests(ctx) // when told to stop, it stops them too
	stop()
	if closing := <-stopped; !room.IsFull(err) || !room.IsFull(closing) { // say it once
		err = errors.Join(err, closing)
	}
	return err
}
