package p2p

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
)

// onlyTo is a firewall that lets connections out to one port, until it is opened.
type onlyTo struct {
	port string
	open atomic.Bool
}

func (f *onlyTo) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	if !f.open.Load() && !strings.HasSuffix(address, ":"+f.port) {
		return nil, errors.New("blocked")
	}
	return new(net.Dialer).DialContext(ctx, network, address)
}

func firewallFor(hub *node) *onlyTo { return &onlyTo{port: hub.info.Addrs[0][1].Value()} }

func newHiddenMember(t *testing.T, r *roster, name string, firewall *onlyTo) *node {
	h, err := NewHost(Config{Key: keyOf(t.Name() + name), Listen: parseAddrs(tcpAddr), Dialer: firewall})
	check(t, err)
	r.add(h.ID())
	return runChannel(t, h, testChannel, t.TempDir(), r)
}

func (n *node) awaitReservation(at *node) {
	eventually(n.t, "the hub relays", func() bool { return n.routeTo(at.Self(), n.knownHubs()[at.Self()]).Reserved })
}

func TestRelay(t *testing.T) {
	t.Parallel()
	r := newRoster()
	hub := newHub(t, r, "hub")
	firewall := firewallFor(hub)
	a, b := newHiddenMember(t, r, "a", firewall), newHiddenMember(t, r, "b", firewall)
	a.awaitReservation(hub)
	b.awaitReservation(hub)

	s, err := a.Open(t.Context(), b.Self(), "echo/1")
	check(t, err)
	defer s.Reset()
	const size = 4 << 20 // libp2p's relays stop at 128 KiB by default
	go func() { _, _ = s.Write(make([]byte, size)) }()
	_, err = io.CopyN(io.Discard, s, size)
	check(t, err)
	if route := a.routeTo(b.Self(), nil); route.Transport != Relay || route.Through != hub.Self() {
		t.Fatalf("the route is %+v", route)
	}

	firewall.open.Store(true)
	eventually(t, "a direct connection is made", func() bool {
		_ = b.host.puncher.DirectConnect(a.Self())
		return a.host.directConn(b.Self()) != nil
	})
	check(t, roundTrip(s))
}

func TestRelayIsOnlyForMembers(t *testing.T) {
	t.Parallel()
	r := newRoster()
	hub, member := newHub(t, r, "hub"), newMember(t, r, "member")
	member.awaitReservation(hub)
	own := newRoster()
	own.addHub(hub.info)
	stranger := newHiddenMember(t, own, "stranger", firewallFor(hub))
	stranger.awaitConnection(hub)
	if _, err := circuit.Reserve(t.Context(), stranger.host.inner, hub.info); err == nil {
		t.Error("a stranger got a reservation")
	}
	if _, err := circuit.Reserve(t.Context(), hub.host.inner, member.info); err == nil {
		t.Error("a plain member relays")
	}
	// The answer must not show who is a member.
	for _, p := range []peer.ID{member.Self(), IDOf(keyOf("no one"))} {
		through := parseAddrs("/p2p/" + hub.Self().String() + "/p2p-circuit")
		if err := stranger.host.connect(t.Context(), p, through); err == nil || !strings.Contains(err.Error(), "PERMISSION_DENIED") {
			t.Errorf("got %v", err)
		}
	}
}

func TestWebSocket(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"/ws", "/tls/ws"} {
		r := newRoster()
		hub, member := newHub(t, r, "hub"+kind, tcpAddr+kind), newMember(t, r, "member"+kind)
		check(t, member.call(hub.Self()))
		if route := member.routeTo(hub.Self(), nil); route.Transport != WebSocket {
			t.Errorf("the route is %+v", route)
		}
	}
}

func TestSurvey(t *testing.T) {
	t.Parallel()
	r := newRoster()
	hub, gone := newHub(t, r, "hub", tcpAddr, quicAddr), newHub(t, r, "gone")
	gone.stop()
	h, err := NewHost(Config{Key: keyOf(t.Name()), Listen: parseAddrs(tcpAddr), Announce: hub.info.Addrs[:1]})
	check(t, err)
	r.add(h.ID())
	member := runChannel(t, h, testChannel, t.TempDir(), r)
	member.awaitReservation(hub)

	s := member.Survey(t.Context())
	for _, trial := range s.Inbound {
		// Another node answers at the address that it announces.
		if trial.Reached == trial.Addr.Equal(hub.info.Addrs[0]) {
			t.Errorf("inbound: %+v", trial)
		}
	}
	for _, route := range s.Routes {
		up := route.Peer == hub.Self()
		if (route.Transport == TCP) != up || len(route.Trials) == 0 || slices.ContainsFunc(route.Trials, func(t Trial) bool { return t.Reached != up }) {
			t.Errorf("route: %+v", route)
		}
	}
	if len(s.Inbound) != 2 || len(s.Routes) != 2 {
		t.Errorf("got %+v", s)
	}
}
