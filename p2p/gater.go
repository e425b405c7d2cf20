package p2p

import (
	"net"
	"slices"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"
	manet "github.com/multiformats/go-multiaddr/net"
)

// gater says which connections a host makes and takes.
type gater struct {
	// confined keeps anything, even a DNS query, from leaving the machine.
	confined bool
	isMember func(peer.ID) bool
}

func onlyLoopback(listen []multiaddr.Multiaddr) bool {
	return len(listen) > 0 && !slices.ContainsFunc(listen, func(a multiaddr.Multiaddr) bool { return !manet.IsIPLoopback(a) })
}

func (g gater) option() (libp2p.Option, error) {
	if !g.confined {
		return libp2p.ConnectionGater(g), nil
	}
	resolver, err := madns.NewResolver(madns.WithDefaultResolver(&madns.MockResolver{
		IP: map[string][]net.IPAddr{"localhost": {{IP: net.IPv4(127, 0, 0, 1)}, {IP: net.IPv6loopback}}},
	}))
	return libp2p.ChainOptions(libp2p.ConnectionGater(g), libp2p.MultiaddrResolver(swarm.ResolverFromMaDNS{Resolver: resolver})), err
}

func (g gater) InterceptAddrDial(_ peer.ID, addr multiaddr.Multiaddr) bool {
	if isRelayed(addr) {
		return g.isMember(relayOf(addr))
	}
	// A server's name would send the connection to a proxy.
	return !g.confined || manet.IsIPLoopback(addr) && !has(addr, multiaddr.P_SNI)
}

// InterceptSecured takes a relayed connection only from a member, through a
// member: it makes this host dial the addresses that the other side names.
func (g gater) InterceptSecured(_ network.Direction, p peer.ID, conn network.ConnMultiaddrs) bool {
	addr := conn.RemoteMultiaddr()
	return !isRelayed(addr) || g.isMember(p) && g.isMember(relayOf(addr))
}

func (gater) InterceptPeerDial(peer.ID) bool              { return true }
func (gater) InterceptAccept(network.ConnMultiaddrs) bool { return true }

func (gater) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }
