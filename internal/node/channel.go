package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/internal/admit"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/meter"
	"github.com/surety-store/surety/p2p"
	"github.com/surety-store/surety/peering"
)

const (
	channelsDir    = "channels"
	membershipFile = "membership"
	ledgerDir      = "ledger"
	meterFile      = "meter"
)

// channel is the node's part in one channel. Offline, it has only the last
// known ledger, which is opened when first asked for.
type channel struct {
	id, name string
	joined   bond.Height
	opening  func() error
	ledger   *chain.Chain
	net      *p2p.Channel
	meter    *meter.Meter
	peering  *peering.Service
	desk     *admit.Desk
	feeds    channelFeeds
	tasks    channelTasks
	offline  offlineLists
}

func (n *Node) readMembership(id string) (admit.Membership, error) {
	path := n.home.Path(channelsDir, id, membershipFile)
	data, err := os.ReadFile(path)
	if err != nil {
		return admit.Membership{}, err
	}
	m, err := codec.Decode[admit.Membership](data)
	if err != nil || m.Genesis.ID().String() != id {
		return m, fault.Corrupt.Errorf("%s is damaged\nrestore it from a backup, or copy it from another member's home", path)
	}
	return m, nil
}

// foundChannel makes the ledger before the membership, since a founder that
// has none must have lost it.
func (n *Node) foundChannel(g bond.Genesis) (*channel, error) {
	m := admit.Membership{Genesis: g}
	cfg := n.ledgerConfig(m)
	cfg.Founding = true
	ledger, err := chain.Open(cfg)
	if err == nil {
		err = ledger.Close()
	}
	if err != nil {
		return nil, err
	}
	debug.FreeOSMemory() // made of the closed one's pages, the ledger's empty write buffer would be resident
	return n.addChannel(m)
}

// addChannel records a membership for good, and has Run start the channel.
func (n *Node) addChannel(m admit.Membership) (*channel, error) {
	id := m.Genesis.ID().String()
	if err := durable.MkdirAll(n.home.Path(channelsDir, id), 0o700); err != nil {
		return nil, err
	}
	if err := durable.WriteFile(n.home.Path(channelsDir, id, membershipFile), codec.Encode(m), 0o600); err != nil {
		return nil, err
	}
	return n.openChannel(m)
}

func (n *Node) ledgerConfig(m admit.Membership) chain.Config {
	id := m.Genesis.ID().String()
	return chain.Config{
		Dir: n.home.Path(channelsDir, id, ledgerDir), KeepDir: n.home.Path(channelsDir, id),
		Genesis: m.Genesis, Recovery: m.Recovery, Trust: chain.Checkpoint{Height: m.TrustHeight, Hash: m.TrustHash},
		Node: n.keys.Node, Validator: n.keys.Validator, Clock: n.now, Log: n.log.With("channel", m.Genesis.Name),
		Offline: n.options.Offline,
	}
}

func (n *Node) openChannel(m admit.Membership) (*channel, error) {
	c := &channel{id: m.Genesis.ID().String(), name: m.Genesis.Name, joined: m.Joined}
	log := n.log.With("channel", c.name)
	c.opening = sync.OnceValue(func() (err error) {
		c.ledger, err = chain.Open(n.ledgerConfig(m))
		return err
	})
	if n.host != nil {
		guest := new(admit.Guest)
		err := c.opening()
		if err == nil {
			c.net, err = n.host.Channel(p2p.ChannelConfig{ID: c.id, Dir: n.home.Path(channelsDir, c.id, "network"), Roster: roster{c.ledger, guest, m}})
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("open channel %s: %w", c.name, err), c.close())
		}
		c.meter = meter.Open(meter.Config{
			Ledger: c.ledger, Account: n.keys.Account, Limiter: n.limiter, Path: n.home.Path(channelsDir, c.id, meterFile), Clock: n.now, Log: log,
		})
		c.peering = peering.New(peering.Config{
			Store: n.store, Net: c.net, Ledger: c.ledger, Account: n.keys.Account, Meter: c.meter, WrapSender: n.options.World.WrapSender, Log: log,
			Dir: n.home.Path(channelsDir, c.id, "peering"),
		})
		c.desk = &admit.Desk{
			Host: n.host, Net: c.net, Ledger: c.ledger, Genesis: m.Genesis, Account: n.keys.Account,
			AutoApprove: n.options.Config.AutoApprove, Vouches: c.peering.Vouches, Guest: guest, Clock: n.now, Log: log,
			Gateway: func() (string, bool) { return n.gatewayOn(c) },
		}
		if err := errors.Join(n.openFeeds(c, log), n.openTasks(c, log)); err != nil {
			return nil, errors.Join(err, c.close())
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.channels = append(n.channels, c)
	select {
	case n.added <- struct{}{}:
	default:
	}
	return c, nil
}

// view returns the last known state of the ledger.
func (c *channel) view() (bond.View, error) {
	if err := c.opening(); err != nil {
		return bond.View{}, err
	}
	return c.ledger.View(), nil
}

// copying reports whether the open ledger has yet to show the channel as this node should see it.
func (c *channel) copying() bool {
	_, restoring := c.ledger.Restoring()
	return restoring || c.ledger.Head().Height < c.joined
}

func (c *channel) run(ctx context.Context, n *Node) error {
	g, running := errgroup.WithContext(ctx)
	g.Go(func() error { return c.net.Run(running) })
	g.Go(func() error { return c.ledger.Run(running, c.net) })
	g.Go(func() error { return c.peering.Run(running) })
	g.Go(func() error { c.meter.Run(running); return nil })
	g.Go(func() error { return c.desk.Run(running) })
	g.Go(func() error { return c.feeds.run(running) })
	g.Go(func() error { return c.tasks.run(running) })
	g.Go(func() error { return n.leaveWhenDrained(running, c) })
	if err := g.Wait(); err != nil && !errors.Is(err, ctx.Err()) {
		return fmt.Errorf("channel %s: %w", c.name, err)
	}
	return nil
}

func (c *channel) close() (err error) {
	if c.meter != nil {
		c.meter.Close()
	}
	if c.net != nil {
		err = c.net.Close()
	}
	if c.ledger != nil {
		err = errors.Join(err, c.ledger.Close())
	}
	return err
}

// Ledger returns a channel's ledger, for simulations to watch.
func (n *Node) Ledger(name string) (*chain.Chain, error) {
	c, err := n.channel(name)
	if err != nil {
		return nil, err
	}
	return c.ledger, nil
}
