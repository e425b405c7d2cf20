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

// confine keeps a host that listens only on loopback from sending anything,
// even a DNS query, off the machine.
func confine(listen []multiaddr.Multiaddr) (libp2p.Option, error) {
	outward := func(a multiaddr.Multiaddr) bool { return !manet.IsIPLoopback(a) }
	if len(listen) == 0 || slices.ContainsFunc(listen, outward) {
		return libp2p.ChainOptions(), nil
	}
	resolver, err := madns.NewResolver(madns.WithDefaultResolver(&madns.MockResolver{
		IP: map[string][]net.IPAddr{"localhost": {{IP: net.IPv4(127, 0, 0, 1)}, {IP: net.IPv6loopback}}},
	}))
	if err != nil {
		return nil, err
	}
	return libp2p.ChainOptions(
		libp2p.ConnectionGater(loopbackGater{}),
		libp2p.MultiaddrResolver(swarm.ResolverFromMaDNS{Resolver: resolver}),
	), nil
}

type loopbackGater struct{}

func (loopbackGater) InterceptAddrDial(_ peer.ID, addr multiaddr.Multiaddr) bool {
	return manet.IsIPLoopback(addr)
}

func (loopbackGater) InterceptPeerDial(peer.ID) bool              { return true }
func (loopbackGater) InterceptAccept(network.ConnMultiaddrs) bool { return true }

func (loopbackGater) InterceptSecured(network.Direction, peer.ID, network.ConnMultiaddrs) bool {
	return true
}

func (loopbackGater) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) {
	return true, 0
}
