package p2p

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/internal/fault"
)

func TestAddresses(t *testing.T) {
	extra := multiaddr.StringCast("/dns4/localhost/tcp/4100")
	h, err := NewHost(Config{Key: keyOf("a"), Listen: parseAddrs(tcpAddr, quicAddr), Announce: []multiaddr.Multiaddr{extra}})
	check(t, err)
	defer h.Close()
	if h.ID() != IDOf(keyOf("a")) {
		t.Errorf("ID is %s, IDOf gives %s", h.ID(), IDOf(keyOf("a")))
	}
	bound := h.Listening()
	if len(bound) != 2 || len(h.Addrs()) != 3 || strings.Contains(fmt.Sprint(bound), "p/0") {
		t.Fatalf("listens on %v, announces %v", bound, h.Addrs())
	}
	for _, a := range append(bound, extra) {
		if !multiaddr.Contains(h.Addrs(), a) {
			t.Errorf("%v lacks %v", h.Addrs(), a)
		}
	}
}

func TestBadConfig(t *testing.T) {
	h := newHost(t, "a")
	_, shortKey := NewHost(Config{Key: make([]byte, 5)})
	_, bareUDP := NewHost(Config{Key: keyOf("a"), Listen: parseAddrs("/ip4/127.0.0.1/udp/0")})
	_, slash := h.Channel(ChannelConfig{ID: "a/b", Dir: t.TempDir(), Roster: newRoster()})
	cfg := ChannelConfig{ID: "ab", Dir: t.TempDir(), Roster: newRoster()}
	c, err := h.Channel(cfg)
	check(t, err)
	_, twice := h.Channel(cfg)
	for name, err := range map[string]error{"short key": shortKey, "bare UDP": bareUDP, "slash in ID": slash, "opened twice": twice} {
		if fault.Of(err) != fault.Invalid {
			t.Errorf("%s: got %v", name, err)
		}
	}
	check(t, c.Close())
	c, err = h.Channel(cfg)
	check(t, err)
	check(t, c.Close())
}

func TestPortInUse(t *testing.T) {
	first := newHost(t, "first", tcpAddr, quicAddr)
	for _, taken := range first.Listening() {
		_, err := NewHost(Config{Key: keyOf("second"), Listen: append(parseAddrs(tcpAddr), taken)})
		if !errors.Is(err, syscall.EADDRINUSE) || !strings.Contains(err.Error(), taken.String()) {
			t.Errorf("listening on %s again: got %v", taken, err)
		}
	}
}

// The addresses are only judged here, never dialled.
func TestLoopbackHostDialsOnlyLoopback(t *testing.T) {
	h := newHost(t, "a", tcpAddr, quicAddr)
	for text, want := range map[string]bool{
		"/ip4/127.0.0.1/tcp/1":            true,
		"/ip6/::1/udp/1/quic-v1":          true,
		"/ip4/192.0.2.1/tcp/1":            false,
		"/ip4/192.0.2.1/udp/1/quic-v1":    false,
		"/ip6/2001:db8::1/tcp/1":          false,
		"/ip6/::ffff:192.0.2.1/tcp/1":     false,
		"/dns4/peer.invalid/tcp/1":        false,
		"/ip4/127.0.0.1/udp/1/quic-v1/ws": false,
	} {
		if got := h.swarm().CanDial(IDOf(keyOf("b")), multiaddr.StringCast(text)); got != want {
			t.Errorf("may dial %s: got %v", text, got)
		}
	}

	b := newHost(t, "b")
	byName := multiaddr.StringCast("/dns4/localhost").Encapsulate(b.Addrs()[0][1:])
	check(t, h.connect(t.Context(), b.ID(), []multiaddr.Multiaddr{byName}))
}

func TestChoiceOfTransport(t *testing.T) {
	t.Parallel()
	// A listener that never accepts stands for a TCP path that drops packets.
	mute, err := manet.Listen(multiaddr.StringCast(tcpAddr))
	check(t, err)
	defer mute.Close()
	gone := newHost(t, "gone")
	refusing := gone.Addrs()
	check(t, gone.Close())

	both, quicOnly := newHost(t, "both", tcpAddr, quicAddr), newHost(t, "quic", quicAddr)
	for name, c := range map[string]struct {
		to    *Host
		extra []multiaddr.Multiaddr
		want  func(multiaddr.Multiaddr) bool
	}{
		"both work":   {both, nil, isTCP},
		"TCP refused": {quicOnly, refusing, isQUIC},
		"TCP silent":  {quicOnly, []multiaddr.Multiaddr{mute.Multiaddr()}, isQUIC},
	} {
		from := newHost(t, name, tcpAddr, quicAddr)
		check(t, from.connect(t.Context(), c.to.ID(), slices.Concat(c.to.Addrs(), c.extra)))
		if addr := from.inner.Network().ConnsToPeer(c.to.ID())[0].RemoteMultiaddr(); !c.want(addr) {
			t.Errorf("%s: connected to %s", name, addr)
		}
	}
}

func TestDeadPeerAndItsReturn(t *testing.T) {
	eachTransport(t, func(t *testing.T, listen ...string) {
		r := newRoster()
		hub, member := newHub(t, r, "hub", steady(t, listen...)...), newMember(t, r, "member", listen...)
		check(t, member.call(hub.Self()))
		hub.stop()
		eventually(t, "the loss is seen", func() bool { return !member.host.Connected(hub.Self()) })
		within(t, openTimeout, "failing to open", func() {
			err := member.call(hub.Self())
			if fault.Of(err) != fault.Unavailable || strings.Contains(err.Error(), "\n") {
				t.Fatalf("got %v", err)
			}
			t.Log(err)
		})

		hub = hub.restart(hub.ports()...)
		within(t, 2*time.Second, "reconnecting", func() { member.awaitConnection(hub) })
		if slices.Contains(listen, tcpAddr) {
			eventually(t, "TCP is used again", func() bool {
				conns := member.conns(hub)
				return len(conns) == 1 && isTCP(conns[0].RemoteMultiaddr())
			})
		}
		check(t, member.call(hub.Self()))
	})
}

// udpRelay carries one client's packets to a server, until the test ends or
// cut is called.
func udpRelay(t *testing.T, server multiaddr.Multiaddr) (addr multiaddr.Multiaddr, cut func()) {
	to, err := manet.ToNetAddr(server[:2])
	check(t, err)
	conn, err := net.ListenPacket("udp4", "127.0.0.1:0")
	check(t, err)
	var wg sync.WaitGroup
	wg.Go(func() {
		var client net.Addr
		for packet := make([]byte, 1<<16); ; {
			n, from, err := conn.ReadFrom(packet)
			if err != nil {
				return
			}
			next := client
			if from.String() != to.String() {
				client, next = from, to
			}
			_, _ = conn.WriteTo(packet[:n], next)
		}
	})
	cut = func() { _ = conn.Close(); wg.Wait() }
	t.Cleanup(cut)
	addr, err = manet.FromNetAddr(conn.LocalAddr())
	check(t, err)
	return addr.Encapsulate(server[2:]), cut
}

func TestSilentQUICConnectionIsClosed(t *testing.T) {
	t.Parallel()
	a, b := newHost(t, "a", quicAddr), newHost(t, "b", quicAddr)
	addr, cut := udpRelay(t, b.Addrs()[0])
	check(t, a.connect(t.Context(), b.ID(), []multiaddr.Multiaddr{addr}))
	cut()
	within(t, probeEvery+probeTimeout, "seeing the silence", func() {
		eventually(t, "the connection closes", func() bool { return !a.Connected(b.ID()) })
	})
}

func TestRestartedPeerSupplantsItsSilentConnection(t *testing.T) {
	t.Parallel()
	hubRoster, memberRoster := newRoster(), newRoster()
	hub := newHub(t, hubRoster, "hub", quicAddr)
	addr, cut := udpRelay(t, hub.info.Addrs[0])
	memberRoster.addHub(peer.AddrInfo{ID: hub.Self(), Addrs: []multiaddr.Multiaddr{addr}})
	member := newMember(t, memberRoster, "member", quicAddr)
	hubRoster.add(member.Self())
	atHub := hub.topic(acceptAll)
	tell(t, atHub, member.topic(acceptAll), "before")

	old := hub.conns(member)[0]
	cut()
	memberRoster.addHub(hub.info)
	member = member.restart(quicAddr)
	atMember := member.topic(acceptAll)
	within(t, supplantTimeout, "gossip after a crash", func() {
		tell(t, atHub, atMember, "down")
		tell(t, atMember, atHub, "up")
	})
	eventually(t, "the old connection closes", old.IsClosed)
	check(t, hub.call(member.Self()))
}

func TestManyPeersOnOneAddress(t *testing.T) {
	r := newRoster()
	hub := newHub(t, r, "hub")
	var g errgroup.Group
	for i := range 60 {
		h := newHost(t, fmt.Sprint("member", i))
		r.add(h.ID())
		g.Go(func() error {
			s, err := h.Knock(t.Context(), testChannel, hub.info, "echo/1")
			if err != nil {
				return err
			}
			return roundTrip(s)
		})
	}
	check(t, g.Wait())
}

func TestStreamLimits(t *testing.T) {
	r := newRoster()
	hub, guest := newHub(t, r, "hub"), newNode(t, r, "guest")
	hub.HandleOpen("join/1", echo)
	open := func(want int) (opened int) {
		for range want {
			s, err := guest.Open(t.Context(), hub.Self(), "join/1")
			if err != nil || roundTrip(s) != nil {
				break
			}
			opened++
		}
		return opened
	}
	// Identify and gossip may hold a few.
	if n := open(2 * maxStrangerStreams); n > maxStrangerStreams || n < maxStrangerStreams-4 {
		t.Errorf("a stranger holds %d streams, want about %d", n, maxStrangerStreams)
	}
	r.add(guest.Self())
	if n := open(500); n != 500 {
		t.Errorf("a member got %d of 500 streams", n)
	}
}

func TestOpenProtocolsAreRateLimited(t *testing.T) {
	r := newRoster()
	hub, stranger := newHub(t, r, "hub"), newHost(t, "stranger")
	hub.HandleOpen("join/1", echo)
	for i := range 20 * siteKnockBurst {
		s, err := stranger.Knock(t.Context(), testChannel, hub.info, "join/1")
		if err == nil {
			err = roundTrip(s)
			_ = s.Reset()
		}
		if err != nil {
			if i < siteKnockBurst || !errors.Is(err, &network.StreamError{ErrorCode: network.StreamRateLimited, Remote: true}) || IsRefusal(err) {
				t.Fatalf("knock %d: %v", i, err)
			}
			return
		}
	}
	t.Fatal("no knock was turned down")
}

func BenchmarkStream(b *testing.B) {
	for name, listen := range map[string]string{"tcp": tcpAddr, "quic": quicAddr} {
		b.Run(name, func(b *testing.B) {
			r := newRoster()
			hub, member := newHub(b, r, "hub", listen), newMember(b, r, "member", listen)
			block := make([]byte, 1<<20)
			hub.Handle("zeros/1", func(s network.Stream) {
				for err := error(nil); err == nil; {
					_, err = s.Write(block)
				}
			})
			s, err := member.Open(b.Context(), hub.Self(), "zeros/1")
			check(b, err)
			into := make([]byte, len(block))
			b.SetBytes(int64(len(block)))
			for b.Loop() {
				_, err := io.ReadFull(s, into)
				check(b, err)
			}
		})
	}
}
