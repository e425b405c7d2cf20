package p2p

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	"github.com/multiformats/go-multiaddr"
)

const (
	// A reservation ends with its connection, or after reservationLife.
	reservationLife    = 3 * time.Hour
	renewReservationAt = time.Hour
	// maxCircuits is how many relayed connections one member has through one hub.
	// It asks for them so slowly that it cannot use up those of another.
	maxCircuits       = 1024
	circuitsPerSecond = 10
	circuitBurst      = 256
	relayBuffer       = 64 << 10
	// relaysTried is how many hubs one try to reach a peer goes through. They
	// take turns, so one that stalls is given up after relayTimeout.
	relaysTried  = 8
	relayTimeout = 2 * time.Second
)

// libp2p has these only as globals.
func init() {
	circuit.DialTimeout = relayTimeout
	swarm.DefaultPerPeerRateLimit = maxDialsPerPeer
}

var errNoRelay = errors.New("no hub can relay")

// startRelay has the host relay between the members of a channel whose hub it
// is, with no limit on time or bytes.
func (h *Host) startRelay() (*relay.Relay, error) {
	return relay.New(h.inner, relay.WithACL(relayRule{h, newAllowance(circuitsPerSecond, circuitBurst)}), relay.WithResources(relay.Resources{
		ReservationTTL:  reservationLife,
		MaxReservations: maxConns, MaxReservationsPerIP: maxConns, MaxReservationsPerASN: maxConns,
		MaxCircuits: maxCircuits,
		BufferSize:  relayBuffer,
	}))
}

type relayRule struct {
	h     *Host
	paced *allowance
}

func (r relayRule) AllowReserve(p peer.ID, _ multiaddr.Multiaddr) bool { return r.isHubOf(p, p) }

func (r relayRule) AllowConnect(from peer.ID, _ multiaddr.Multiaddr, to peer.ID) bool {
	return r.isHubOf(from, to) && r.paced.take(from, 1)
}

func (r relayRule) isHubOf(a, b peer.ID) bool {
	return slices.ContainsFunc(r.h.openChannels(), func(c *Channel) bool {
		return c.knownHubs()[c.Self()] != nil && c.roster.IsMember(a) && c.roster.IsMember(b)
	})
}

// reservation is a hub's promise to relay to this node. Every node has one at
// every hub, so none needs to find out whether it can be dialled, or to tell
// others where it has reserved.
type reservation struct {
	conn  string
	renew time.Time
}

// reserve makes a reservation at h, or renews it if that is due.
func (c *Channel) reserve(ctx context.Context, h *hub) error {
	conn := c.host.directConn(h.id)
	if conn == nil {
		return nil
	}
	if r := h.reserved.Load(); r != nil && r.conn == conn.ID() && time.Now().Before(r.renew) {
		return nil
	}
	ctx, cancel := context.WithTimeout(network.WithNoDial(ctx, "connect dials"), openTimeout)
	defer cancel()
	if _, err := circuit.Reserve(ctx, boundStreams{c.host.inner}, peer.AddrInfo{ID: h.id}); err != nil {
		return err
	}
	h.reserved.Store(&reservation{conn.ID(), time.Now().Add(renewReservationAt)})
	return nil
}

// relayTo connects to p through a hub. Those that this node has dialled come
// first, since p can probably dial them too.
func (c *Channel) relayTo(ctx context.Context, p peer.ID) error {
	var dialled, others []multiaddr.Multiaddr
	for _, id := range byDistance(c.knownHubs(), string(p)) {
		conn := c.host.directConn(id)
		if id == p || conn == nil {
			continue
		}
		through := multiaddr.StringCast("/p2p/" + id.String() + "/p2p-circuit")
		if conn.Stat().Direction == network.DirOutbound {
			dialled = append(dialled, through)
		} else {
			others = append(others, through)
		}
	}
	circuits := slices.Concat(dialled, others)
	if circuits = circuits[:min(len(circuits), relaysTried)]; len(circuits) == 0 {
		return errNoRelay
	}
	store := c.host.inner.Peerstore()
	store.AddAddrs(p, circuits, peerstore.TempAddrTTL)
	defer store.SetAddrs(p, circuits, 0)
	c.host.swarm().Backoff().Clear(p)
	if _, err := c.host.swarm().DialPeer(ctx, p); err != nil {
		return errNoRelay
	}
	return nil
}

// relayOf returns the relay that an address goes through.
func relayOf(a multiaddr.Multiaddr) peer.ID {
	text, _ := a.ValueForProtocol(multiaddr.P_P2P)
	id, _ := peer.Decode(text) // no ID is no member
	return id
}

// directConn returns a connection to p that needs no relay, or nil.
func (h *Host) directConn(p peer.ID) network.Conn {
	for _, conn := range h.inner.Network().ConnsToPeer(p) {
		if !conn.IsClosed() && !isRelayed(conn.RemoteMultiaddr()) {
			return conn
		}
	}
	return nil
}

// Dialled reports whether this host is connected to p by a port that p has open.
func (h *Host) Dialled(p peer.ID) bool {
	return anyOverTCP(h.inner.Network().ConnsToPeer(p), network.DirOutbound)
}

// Called reports whether any peer is connected to this host by a port that it has open.
func (h *Host) Called() bool { return anyOverTCP(h.inner.Network().Conns(), network.DirInbound) }

// anyOverTCP passes over QUIC, which may have come through a punched hole.
func anyOverTCP(conns []network.Conn, way network.Direction) bool {
	return slices.ContainsFunc(conns, func(conn network.Conn) bool {
		addr := conn.RemoteMultiaddr()
		return conn.Stat().Direction == way && (isTCP(addr) || isWebSocket(addr))
	})
}
