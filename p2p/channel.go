package p2p

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"

	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// maxChannelID is the longest channel ID, in bytes.
	maxChannelID = 128
	// rosterPace is the least time between two readings of the whole roster,
	// which may change with every block of a ledger.
	rosterPace = 20 * time.Millisecond
)

// Roster says who is in a channel. Its methods are called often, from many
// goroutines, and must not call into this package.
type Roster interface {
	IsMember(peer.ID) bool
	// Hubs returns the members that hold the DHT's records, and to which every
	// node stays connected. It may include this node. Addresses may be stale or
	// missing.
	Hubs() []peer.AddrInfo
	// Changed returns a channel that is closed at the next possible change.
	Changed() <-chan struct{}
}

// ChannelConfig describes a channel on a host.
type ChannelConfig struct {
	ID     string // in hex
	Dir    string // a folder of its own, for the address book and DHT records
	Roster Roster

	recordLifetime time.Duration // for tests
}

// Channel is one channel's network. Its methods are safe for concurrent use.
type Channel struct {
	host   *Host
	id     string
	roster Roster
	log    *slog.Logger
	tasks  *tasks
	opened chan struct{} // closed once the parts below are there

	gate    *gate
	book    *addressBook
	kad     *kad
	adverts *adverts
	gossip  *gossip

	hubsMu sync.Mutex
	hubs   map[peer.ID]*hub // replaced as a whole, never changed

	closeOnce sync.Once
	closeErr  error
}

// Channel opens a channel on the host. Streams and the DHT work at once;
// gossip and the renewal of records need Run.
func (h *Host) Channel(cfg ChannelConfig) (*Channel, error) {
	if cfg.ID == "" || len(cfg.ID) > maxChannelID || strings.ContainsAny(cfg.ID, "/\n") {
		return nil, fault.Invalid.Errorf("%q is not a channel ID", cfg.ID)
	}
	if cfg.Dir == "" || cfg.Roster == nil {
		return nil, fault.Invalid.Errorf("channel %s needs a folder and a roster", cfg.ID)
	}
	if !h.tasks.enter() {
		return nil, errClosed
	}
	defer h.tasks.leave()
	h.mu.Lock()
	_, taken := h.channels[cfg.ID]
	if !taken {
		h.channels[cfg.ID] = nil // holds the ID while the channel opens
	}
	h.mu.Unlock()
	if taken {
		return nil, fault.Invalid.Errorf("channel %s is already open on this host", cfg.ID)
	}

	c := &Channel{host: h, id: cfg.ID, roster: cfg.Roster, log: h.log.With("channel", cfg.ID), tasks: newTasks(), opened: make(chan struct{})}
	c.gate = newGate(c)
	if err := c.open(cfg.Dir, cmp.Or(cfg.recordLifetime, recordLifetime)); err != nil {
		return nil, errors.Join(fmt.Errorf("open the network of channel %s: %w", cfg.ID, err), c.Close())
	}
	close(c.opened)
	h.mu.Lock()
	h.channels[cfg.ID] = c
	h.mu.Unlock()
	if h.tasks.ctx.Err() != nil {
		return nil, errors.Join(errClosed, c.Close())
	}
	return c, nil
}

func (c *Channel) open(dir string, lifetime time.Duration) (err error) {
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if c.book, err = openAddressBook(filepath.Join(dir, "addresses"), c.log); err != nil {
		return err
	}
	if c.kad, err = openKad(c, filepath.Join(dir, "dht-1"), lifetime); err != nil {
		return err
	}
	if c.adverts, err = openAdverts(c, renewalOf(lifetime)); err != nil {
		return err
	}
	c.serveDialBack()
	c.gossip, err = openGossip(c)
	return err
}

// Self returns this node's ID.
func (c *Channel) Self() peer.ID { return c.host.ID() }

// Connected reports whether this node has a connection to p.
func (c *Channel) Connected(p peer.ID) bool { return c.host.Connected(p) }

// Run keeps the hubs connected and supplied with this node's records, and the
// DHT and gossip in step with the roster. It returns nil when ctx ends or the
// channel is closed.
func (c *Channel) Run(ctx context.Context) error {
	if !c.tasks.enter() {
		return nil
	}
	defer c.tasks.leave()
	events, err := c.host.inner.EventBus().Subscribe([]any{
		new(event.EvtPeerConnectednessChanged),
		new(event.EvtPeerIdentificationCompleted),
	}, eventbus.BufSize(256))
	if err != nil {
		return err
	}
	ctx, cancel := c.tasks.within(ctx)
	var wg sync.WaitGroup
	defer wg.Wait()
	defer cancel()

	peersChanged := newSignal()
	wg.Go(func() { c.watchPeers(ctx, events, peersChanged) })
	wg.Go(func() { c.gossip.run(ctx) })
	keepers := map[*hub]context.CancelFunc{}
	for {
		rosterChanged := c.roster.Changed()
		hubs := c.readHubs()
		for h, stop := range keepers {
			if hubs[h.id] != h {
				stop()
				delete(keepers, h)
			}
		}
		for _, h := range hubs {
			if keepers[h] == nil {
				ctx, stop := context.WithCancel(ctx)
				keepers[h] = stop
				wg.Go(func() { c.keep(ctx, h) })
			}
		}
		c.gate.review()
		c.gossip.wake.send()

		if !sleep(ctx, rosterPace) {
			return nil
		}
		select {
		case <-rosterChanged:
		case <-peersChanged:
		case <-ctx.Done():
			return nil
		}
	}
}

func (c *Channel) watchPeers(ctx context.Context, events event.Subscription, changed signal) {
	defer events.Close()
	for {
		select {
		case e := <-events.Out():
			switch e := e.(type) {
			case event.EvtPeerConnectednessChanged:
				if h := c.knownHubs()[e.Peer]; h != nil {
					h.connectionChanged(e.Connectedness == network.Connected)
				}
				changed.send()
			case event.EvtPeerIdentificationCompleted:
				if h := c.knownHubs()[e.Peer]; h != nil {
					h.wake.send() // its addresses may have changed
				}
			}
		case <-ctx.Done():
			return
		}
	}
}

// Close stops Run, resets the channel's streams and releases its folder.
// Connections stay, since other channels may use them. It waits for topic
// validators to return, but not for stream handlers.
func (c *Channel) Close() error {
	c.closeOnce.Do(func() {
		c.tasks.cancel()
		h := c.host
		h.mu.Lock()
		maps.DeleteFunc(h.handlers, func(id protocol.ID, _ network.StreamHandler) bool { return c.owns(id) })
		h.mu.Unlock()
		c.resetStreams(h.inner.Network().Conns(), network.StreamShutdown, c.owns)
		c.tasks.wait()

		c.gate.close()
		for id := range c.knownHubs() {
			c.noteAddrs(id)
			h.inner.ConnManager().Unprotect(id, c.tag())
		}
		if c.adverts != nil {
			c.closeErr = c.adverts.close()
		}
		if c.kad != nil {
			c.closeErr = errors.Join(c.closeErr, c.kad.close())
		}
		h.mu.Lock()
		delete(h.channels, c.id)
		h.mu.Unlock()
	})
	return c.closeErr
}

func (c *Channel) protocol(name string) protocol.ID { return protocolID(c.id, name) }

func (c *Channel) owns(id protocol.ID) bool {
	return strings.HasPrefix(string(id), string(c.protocol("")))
}

// tag names this channel's claims in the connection manager.
func (c *Channel) tag() string { return "channel " + c.id }

func (c *Channel) resetStreams(conns []network.Conn, code network.StreamErrorCode, match func(protocol.ID) bool) {
	for _, conn := range conns {
		for _, s := range conn.GetStreams() {
			if match(s.Protocol()) {
				_ = s.ResetWithError(code)
			}
		}
	}
}
