package p2p

import (
	"context"
	"crypto/ed25519"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// dialBackProtocol has a member send its addresses, and another say which of them it could dial.
	dialBackProtocol = "dial-back/1"
	maxDialBack      = 16 << 10
	// A survey tries this many addresses of a node, at this many hubs, and asks so many peers to dial back.
	triedAddrs = 12
	triedHubs  = 8
	maxCallers = 3
	// A member is dialled back this often.
	dialBacksPerSecond = 1
	dialBackBurst      = 20
)

// Transport is how a connection travels.
type Transport string

// The transports.
const (
	TCP       Transport = "tcp"
	QUIC      Transport = "quic"
	WebSocket Transport = "websocket"
	Relay     Transport = "relay"
)

func transportOf(a multiaddr.Multiaddr) Transport {
	switch {
	case isRelayed(a):
		return Relay
	case isWebSocket(a):
		return WebSocket
	case isQUIC(a):
		return QUIC
	}
	return TCP
}

// Survey is what a node finds out about its place in the network.
type Survey struct {
	// Routes has each hub, and each other member that is connected.
	Routes []Route
	// Inbound has this node's addresses as its peers found them. It is empty if none answered.
	Inbound []Trial
}

// Route is the way to one peer.
type Route struct {
	Peer peer.ID
	Hub  bool
	// These describe the connection that new streams take. Transport is "" if there is none.
	Transport Transport
	Addr      multiaddr.Multiaddr
	Through   peer.ID // the relay
	Since     time.Time
	// Reserved says that the hub relays to this node.
	Reserved bool
	// ClockAhead is how far the hub's clock is ahead of this node's, if it was asked.
	ClockAhead time.Duration
	Trials     []Trial
}

// Trial is one dial of one address, from a new port and by a stranger.
type Trial struct {
	Addr      multiaddr.Multiaddr
	Transport Transport
	Reached   bool
	Failure   string // known only for this node's own dials
}

type dialBack struct {
	Reached []bool `cbor:"1,keyasint"`
	Clock   int64  `cbor:"2,keyasint"` // Unix milliseconds, when the request came
}

// Survey tries the hubs' addresses, and has hubs try this node's, or other
// members if no hub is connected. It takes about five seconds.
func (c *Channel) Survey(ctx context.Context) Survey {
	hubs := c.readHubs()
	ids := slices.DeleteFunc(byDistance(hubs, string(c.Self())), func(p peer.ID) bool { return p == c.Self() })
	members := slices.DeleteFunc(c.gate.present(), func(p peer.ID) bool { return hubs[p] != nil })
	slices.Sort(members)
	own := c.host.addrs.outside()
	own = own[:min(len(own), triedAddrs)]

	s := Survey{Routes: make([]Route, len(ids)+len(members))}
	answers := make([][]bool, len(s.Routes))
	var trials sync.WaitGroup
	callers := 0
	for i, p := range slices.Concat(ids, members) {
		r := &s.Routes[i]
		if *r = c.routeTo(p, hubs[p]); !r.Hub {
			continue
		}
		if i < triedHubs {
			trials.Go(func() { r.Trials = c.host.tryAll(ctx, p, farthestFirst(multiaddr.Unique(c.addrsOf(p)))) })
		}
		if r.Transport != "" && callers < maxCallers {
			callers++
			trials.Go(func() { answers[i], r.ClockAhead = c.askDialBack(ctx, p, own) })
		}
	}
	if callers == 0 {
		for i := len(ids); i < len(s.Routes) && callers < maxCallers; i++ {
			// A member on this machine passes no firewall, and may dial nothing but loopback.
			if r := s.Routes[i]; r.Transport != "" && (c.host.confined || !manet.IsIPLoopback(r.Addr)) {
				callers++
				trials.Go(func() { answers[i], _ = c.askDialBack(ctx, r.Peer, own) })
			}
		}
	}
	trials.Wait()
	if answers = slices.DeleteFunc(answers, func(a []bool) bool { return len(a) != len(own) }); len(answers) > 0 {
		for i, a := range own {
			reached := slices.ContainsFunc(answers, func(answer []bool) bool { return answer[i] })
			s.Inbound = append(s.Inbound, Trial{Addr: a, Transport: transportOf(a), Reached: reached})
		}
	}
	return s
}

func (c *Channel) routeTo(p peer.ID, h *hub) Route {
	r := Route{Peer: p, Hub: h != nil}
	conn := c.host.directConn(p)
	if conn != nil && r.Hub {
		reserved := h.reserved.Load()
		r.Reserved = reserved != nil && reserved.conn == conn.ID()
	}
	if all := c.host.inner.Network().ConnsToPeer(p); conn == nil && len(all) > 0 {
		conn = all[0]
	}
	if conn != nil {
		r.Addr, r.Since = conn.RemoteMultiaddr(), conn.Stat().Opened
		if r.Transport = transportOf(r.Addr); r.Transport == Relay {
			r.Through = relayOf(r.Addr)
		}
	}
	return r
}

// askDialBack returns nothing if p does not answer.
func (c *Channel) askDialBack(ctx context.Context, p peer.ID, addrs []multiaddr.Multiaddr) (reached []bool, ahead time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, openTimeout+dialTimeout)
	defer cancel()
	s, err := c.Open(ctx, p, dialBackProtocol)
	if err != nil {
		return nil, 0
	}
	defer s.Reset()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	var request [][]byte
	for _, a := range addrs {
		request = append(request, a.Bytes())
	}
	asked := time.Now()
	if codec.Write(s, request) != nil {
		return nil, 0
	}
	answer, err := codec.Read[dialBack](s, maxDialBack)
	if err != nil {
		return nil, 0
	}
	return answer.Reached, time.UnixMilli(answer.Clock).Sub(asked)
}

// serveDialBack says only whether the asker itself answered, so it shows nothing of other hosts.
func (c *Channel) serveDialBack() {
	allowed := newAllowance(dialBacksPerSecond, dialBackBurst)
	c.Handle(dialBackProtocol, func(s network.Stream) {
		defer s.Close()
		p := s.Conn().RemotePeer()
		_ = s.SetDeadline(time.Now().Add(openTimeout + dialTimeout))
		addrs, err := readDialBack(s)
		if err != nil || !allowed.take(p, 1) || !c.tasks.enter() {
			return
		}
		defer c.tasks.leave()
		asked := time.Now()
		answer := dialBack{Clock: asked.UnixMilli()}
		for _, t := range c.host.tryAll(c.tasks.ctx, p, addrs) {
			answer.Reached = append(answer.Reached, t.Reached)
		}
		if slices.Contains(answer.Reached, false) { // or the time would tell a closed port from a silent one
			sleep(c.tasks.ctx, time.Until(asked.Add(dialTimeout+dialTimeout/8)))
		}
		_ = codec.Write(s, answer) // the asker notices
	})
}

// readDialBack returns the addresses of a request.
func readDialBack(r io.Reader) ([]multiaddr.Multiaddr, error) {
	request, err := codec.Read[[][]byte](r, maxDialBack)
	if err != nil {
		return nil, err
	}
	if len(request) > triedAddrs {
		return nil, fault.Invalid.Errorf("%d addresses are over the limit of %d", len(request), triedAddrs)
	}
	addrs := make([]multiaddr.Multiaddr, len(request))
	for i, raw := range request {
		if addrs[i], err = multiaddr.NewMultiaddrBytes(raw); err != nil {
			return nil, err
		}
	}
	return addrs, nil
}

func (h *Host) tryAll(ctx context.Context, p peer.ID, addrs []multiaddr.Multiaddr) []Trial {
	trials := make([]Trial, min(len(addrs), triedAddrs))
	var dials sync.WaitGroup
	for i := range trials {
		dials.Go(func() {
			err := h.try(ctx, p, addrs[i])
			if trials[i] = (Trial{Addr: addrs[i], Transport: transportOf(addrs[i]), Reached: err == nil}); err != nil {
				trials[i].Failure = err.Error()
			}
		})
	}
	dials.Wait()
	return trials
}

// try dials one address from a host of its own, which has no connection yet,
// and no hole in any firewall.
func (h *Host) try(ctx context.Context, p peer.ID, addr multiaddr.Multiaddr) error {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	stranger, err := newHostWithin(Config{Key: key, Dialer: h.dialer}, h.confined)
	if err != nil {
		return err
	}
	defer stranger.Close()
	if err := stranger.connect(ctx, p, []multiaddr.Multiaddr{addr}); err != nil {
		return briefly(err)
	}
	return nil
}
