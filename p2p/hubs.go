package p2p

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
)

const (
	// The pause between tries to reach a hub. It stays short, because a plain
	// member is not dialled by a hub that comes back.
	minRetry = 100 * time.Millisecond
	maxRetry = time.Second
	// maxQueued is how many records wait for one hub. Past that the queue is
	// dropped, and the hub is sent all of this node's records instead.
	maxQueued = 1 << 16
)

var errHubDown = errors.New("the hub is down")

// hub is this node's dealings with one hub, which may be itself.
type hub struct {
	id   peer.ID
	wake signal
	down atomic.Bool // its connection ended, or the last dial failed

	reserved atomic.Pointer[reservation]

	mu      sync.Mutex
	addrs   []multiaddr.Multiaddr // from the roster
	queue   []multihash.Multihash // records to send
	current bool                  // it has every record of this node but those queued
}

func (h *hub) connectionChanged(connected bool) {
	h.down.Store(!connected)
	if !connected {
		h.fellBehind() // a hub that crashes loses its latest records
	}
	h.wake.send()
}

func (h *hub) fellBehind() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.queue, h.current = nil, false
}

func (h *hub) enqueue(key multihash.Multihash) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.queue) == maxQueued {
		h.queue, h.current = nil, false
	}
	if h.current {
		h.queue = append(h.queue, key)
	}
	h.wake.send()
}

// takeWork returns the records that the hub is owed: keys, or all of them.
// A caller that fails to deliver them must call fellBehind.
func (h *hub) takeWork() (keys []multihash.Multihash, all bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	keys, all = h.queue, !h.current
	h.queue, h.current = nil, true
	return keys, all
}

// Hubs returns the roster's hubs, without this node.
func (c *Channel) Hubs() []peer.ID {
	var ids []peer.ID
	for _, info := range c.roster.Hubs() {
		if info.ID != c.Self() && !slices.Contains(ids, info.ID) {
			ids = append(ids, info.ID)
		}
	}
	return ids
}

// knownHubs returns the hubs as last read from the roster.
func (c *Channel) knownHubs() map[peer.ID]*hub {
	c.hubsMu.Lock()
	defer c.hubsMu.Unlock()
	return c.hubs
}

// readHubs returns the hubs as the roster has them now, and brings the routing
// table and the connection manager in line.
func (c *Channel) readHubs() map[peer.ID]*hub {
	c.hubsMu.Lock()
	defer c.hubsMu.Unlock()
	if c.tasks.ctx.Err() != nil {
		return c.hubs
	}
	conns := c.host.inner.ConnManager()
	hubs := map[peer.ID]*hub{}
	for _, info := range c.roster.Hubs() {
		h := c.hubs[info.ID]
		if h == nil {
			h = &hub{id: info.ID, wake: newSignal()}
			conns.Protect(h.id, c.tag())
		}
		h.mu.Lock()
		h.addrs = slices.Clone(firstAddrs(info.Addrs))
		h.mu.Unlock()
		hubs[h.id] = h
	}
	for id := range c.hubs {
		if hubs[id] == nil {
			conns.Unprotect(id, c.tag())
		}
	}
	c.hubs = hubs
	c.kad.route(hubs)
	return hubs
}

// closestHubs returns the hubs that hold key's records.
func closestHubs(hubs map[peer.ID]*hub, key string) []peer.ID {
	ids := byDistance(hubs, key)
	return ids[:min(len(ids), replicas)]
}

func byDistance(hubs map[peer.ID]*hub, key string) []peer.ID {
	return kbucket.SortClosestPeers(slices.Collect(maps.Keys(hubs)), kbucket.ConvertKey(key))
}

// addrsOf returns p's addresses in the address book and the roster.
func (c *Channel) addrsOf(p peer.ID) []multiaddr.Multiaddr {
	addrs := c.book.get(p)
	if h := c.knownHubs()[p]; h != nil {
		h.mu.Lock()
		defer h.mu.Unlock()
		return slices.Concat(addrs, h.addrs)
	}
	return addrs
}

// connectHub connects to a hub for the DHT. One that is down is left to Run,
// and costs no time, as long as another can be asked.
func (c *Channel) connectHub(ctx context.Context, p peer.ID) error {
	if c.host.Connected(p) {
		return nil
	}
	hubs := c.knownHubs()
	h := hubs[p]
	if h == nil {
		return errors.New("not a hub")
	}
	if h.down.Load() {
		for id := range hubs {
			if id == c.Self() || id != p && c.host.Connected(id) {
				return errHubDown
			}
		}
	}
	err := c.host.connect(ctx, p, c.addrsOf(p))
	if ctx.Err() == nil {
		h.down.Store(err != nil)
	}
	return err
}

// keep holds a connection to h and a reservation there, and sends it this node's records.
func (c *Channel) keep(ctx context.Context, h *hub) {
	pause := minRetry
	for ctx.Err() == nil {
		err := c.visit(ctx, h)
		if err == nil {
			pause = minRetry
			select {
			case <-h.wake:
			case <-time.After(renewReservationAt):
			case <-ctx.Done():
			}
			continue
		}
		if pause == minRetry && ctx.Err() == nil {
			c.log.Debug("hub out of reach", "hub", h.id, "err", err)
		}
		sleep(ctx, pause)
		pause = min(2*pause, maxRetry)
	}
}

func (c *Channel) visit(ctx context.Context, h *hub) error {
	if h.id == c.Self() {
		return c.adverts.supply(ctx, h)
	}
	err := c.reach(ctx, h.id)
	if h.down.Store(err != nil); err != nil {
		return unreachable(h.id, err)
	}
	c.noteAddrs(h.id)
	return errors.Join(c.reserve(ctx, h), c.adverts.supply(ctx, h))
}

// noteAddrs puts a connected hub's addresses in the address book.
func (c *Channel) noteAddrs(p peer.ID) {
	conns := c.host.inner.Network().ConnsToPeer(p)
	if len(conns) == 0 {
		return
	}
	var addrs []multiaddr.Multiaddr
	for _, conn := range conns {
		if conn.Stat().Direction == network.DirOutbound {
			addrs = append(addrs, conn.RemoteMultiaddr())
		}
	}
	addrs = append(addrs, c.host.inner.Peerstore().Addrs(p)...)
	if err := c.book.put(p, firstAddrs(slices.DeleteFunc(addrs, isRelayed))); err != nil {
		c.log.Warn("cannot save the address book", "err", err)
	}
}
