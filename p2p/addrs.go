package p2p

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	// maxAddrs is how many addresses of a peer are taken from any one source.
	maxAddrs = 32
	// interfacesFor is how long the machine's addresses are taken to stay the same.
	interfacesFor = 2 * time.Second
	// maxSightings is how many of the addresses that peers saw are kept.
	maxSightings = 4
)

// ownAddrs knows where a host is.
type ownAddrs struct {
	announce []multiaddr.Multiaddr

	mu         sync.Mutex
	net        network.Network // nil until the host is built
	interfaces []multiaddr.Multiaddr
	readAt     time.Time
	sightings  []multiaddr.Multiaddr // where peers saw its connections come from, the latest first
}

func (o *ownAddrs) attach(n network.Network) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.net = n
}

// bound returns the addresses that the host listens on.
func (o *ownAddrs) bound() []multiaddr.Multiaddr {
	o.mu.Lock()
	n := o.net
	o.mu.Unlock()
	if n == nil {
		return nil
	}
	addrs := slices.DeleteFunc(n.ListenAddresses(), isRelayed)
	slices.SortFunc(addrs, multiaddr.Multiaddr.Compare)
	return addrs
}

// told returns the addresses that the host tells its peers. libp2p's own list
// takes a minute to notice that the machine has moved.
func (o *ownAddrs) told() []multiaddr.Multiaddr {
	addrs := slices.Clone(o.announce)
	for _, a := range o.bound() {
		if !manet.IsIPUnspecified(a) {
			addrs = append(addrs, a)
		} else if found, err := manet.ResolveUnspecifiedAddress(a, o.machine()); err == nil {
			addrs = append(addrs, found...)
		}
	}
	return multiaddr.Unique(addrs)
}

func (o *ownAddrs) machine() []multiaddr.Multiaddr {
	o.mu.Lock()
	defer o.mu.Unlock()
	if time.Since(o.readAt) > interfacesFor {
		if found, err := manet.InterfaceMultiaddrs(); err == nil {
			o.interfaces = slices.DeleteFunc(found, manet.IsIP6LinkLocal)
		}
		o.readAt = time.Now()
	}
	return o.interfaces
}

// noteSightings hears from each peer that the host has dialled where it saw the host.
func (h *Host) noteSightings() error {
	events, err := h.inner.EventBus().Subscribe(new(event.EvtPeerIdentificationCompleted))
	if err != nil {
		return err
	}
	h.tasks.spawn(func() {
		defer events.Close()
		for {
			select {
			case e := <-events.Out():
				if e, ok := e.(event.EvtPeerIdentificationCompleted); ok && e.Conn.Stat().Direction == network.DirOutbound {
					h.addrs.seenAt(e.ObservedAddr)
				}
			case <-h.tasks.ctx.Done():
				return
			}
		}
	})
	return nil
}

// seenAt notes where a peer saw this host. One peer's word is enough, since a
// small channel has no more, and the address is only ever tried.
func (o *ownAddrs) seenAt(a multiaddr.Multiaddr) {
	if len(a) == 0 || isRelayed(a) || a[0].Code() != multiaddr.P_IP4 && a[0].Code() != multiaddr.P_IP6 {
		return
	}
	if !isQUIC(a) {
		a = a[:1] // the port of an outgoing TCP connection leads nowhere
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.sightings = slices.Insert(slices.DeleteFunc(o.sightings, a.Equal), 0, a)
	o.sightings = o.sightings[:min(len(o.sightings), maxSightings)]
}

// outside returns where the host may be reached from beyond a router: the
// addresses that it tells, and its ports at the IP addresses that peers saw.
// Most routers keep a port's number if they can.
func (o *ownAddrs) outside() []multiaddr.Multiaddr {
	o.mu.Lock()
	sightings := slices.Clone(o.sightings)
	o.mu.Unlock()
	addrs := o.told()
	for _, seen := range sightings {
		if isQUIC(seen) {
			addrs = append(addrs, seen)
		}
		for _, a := range o.bound() {
			if a[0].Code() == seen[0].Code() && !manet.IsIPLoopback(a) {
				addrs = append(addrs, multiaddr.Join(seen[:1], a[1:]))
			}
		}
	}
	return firstAddrs(farthestFirst(multiaddr.Unique(addrs)))
}

// farthestFirst sorts public addresses before private ones, and drops those of
// loopback unless there are no others.
func farthestFirst(addrs []multiaddr.Multiaddr) []multiaddr.Multiaddr {
	var public, private []multiaddr.Multiaddr
	for _, a := range addrs {
		if !manet.IsPrivateAddr(a) {
			public = append(public, a)
		} else if !manet.IsIPLoopback(a) {
			private = append(private, a)
		}
	}
	if len(public)+len(private) == 0 {
		return addrs
	}
	return append(public, private...)
}

func firstAddrs(addrs []multiaddr.Multiaddr) []multiaddr.Multiaddr {
	return addrs[:min(len(addrs), maxAddrs)]
}

// ipOf returns an address that is not valid if a has no IP.
func ipOf(a multiaddr.Multiaddr) netip.Addr {
	raw, _ := manet.ToIP(a)
	ip, _ := netip.AddrFromSlice(raw)
	return ip.Unmap()
}

func isTCP(a multiaddr.Multiaddr) bool {
	return len(a) == 2 && a[1].Code() == multiaddr.P_TCP
}

func isQUIC(a multiaddr.Multiaddr) bool {
	return len(a) == 3 && a[2].Code() == multiaddr.P_QUIC_V1
}

func isWebSocket(a multiaddr.Multiaddr) bool {
	return !isRelayed(a) && (has(a, multiaddr.P_WS) || has(a, multiaddr.P_WSS))
}

func isRelayed(a multiaddr.Multiaddr) bool { return has(a, multiaddr.P_CIRCUIT) }

func has(a multiaddr.Multiaddr, code int) bool {
	return slices.ContainsFunc(a, func(c multiaddr.Component) bool { return c.Code() == code })
}
