package p2p

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// wires stands in for TCP in virtual time. It opens no socket. TLS and yamux run on it as ever.
type wires struct {
	delay     time.Duration // one way
	listeners sync.Map      // by address
	bytes     atomic.Int64
}

func (w *wires) from(self multiaddr.Multiaddr) libp2p.Option {
	return libp2p.Transport(func(u transport.Upgrader, resources network.ResourceManager) *wireTransport {
		return &wireTransport{w, self, u, resources}
	})
}

type wireTransport struct {
	*wires
	self      multiaddr.Multiaddr
	upgrader  transport.Upgrader
	resources network.ResourceManager
}

func (*wireTransport) CanDial(a multiaddr.Multiaddr) bool { return isTCP(a) }
func (*wireTransport) Protocols() []int                   { return []int{multiaddr.P_TCP} }
func (*wireTransport) Proxy() bool                        { return false }

func (t *wireTransport) Listen(a multiaddr.Multiaddr) (transport.Listener, error) {
	l := &wireListener{addr: a, calls: make(chan manet.Conn), closed: make(chan struct{})}
	t.listeners.Store(a.String(), l)
	return t.upgrader.UpgradeGatedMaListener(t, t.upgrader.GateMaListener(l)), nil
}

func (t *wireTransport) Dial(ctx context.Context, a multiaddr.Multiaddr, p peer.ID) (transport.CapableConn, error) {
	found, ok := t.listeners.Load(a.String())
	if !sleep(ctx, 2*t.delay) || !ok {
		return nil, errors.New("no listener")
	}
	l, out, back := found.(*wireListener), newWire(), newWire()
	select {
	case l.calls <- &wireConn{w: t.wires, local: a, remote: t.self, in: out, out: back}:
	case <-l.closed:
		return nil, net.ErrClosed
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	scope, err := t.resources.OpenConnection(network.DirOutbound, true, a)
	if err != nil {
		return nil, err
	}
	return t.upgrader.Upgrade(ctx, t, &wireConn{w: t.wires, local: t.self, remote: a, in: back, out: out}, network.DirOutbound, p, scope)
}

type wireListener struct {
	addr   multiaddr.Multiaddr
	calls  chan manet.Conn
	closed chan struct{}
	once   sync.Once
}

func (l *wireListener) Accept() (manet.Conn, error) {
	select {
	case c := <-l.calls:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *wireListener) Close() error                   { l.once.Do(func() { close(l.closed) }); return nil }
func (l *wireListener) Multiaddr() multiaddr.Multiaddr { return l.addr }
func (l *wireListener) Addr() net.Addr                 { return netAddr(l.addr) }

func netAddr(a multiaddr.Multiaddr) net.Addr {
	addr, _ := manet.ToNetAddr(a)
	return addr
}

// wire is one direction of a connection. yamux bounds what waits in it.
type wire struct {
	mu      sync.Mutex
	packets []packet
	closed  bool
	news    signal
	dropped chan struct{} // closed when its reader hangs up
	drop    func()
}

type packet struct {
	data []byte
	due  time.Time
}

func newWire() *wire {
	w := &wire{news: newSignal(), dropped: make(chan struct{})}
	w.drop = sync.OnceFunc(func() { close(w.dropped) })
	return w
}

func (w *wire) change(fn func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	fn()
	w.news.send()
}

type wireConn struct {
	w             *wires
	local, remote multiaddr.Multiaddr
	in, out       *wire
	arriving      packet
}

func (c *wireConn) Write(p []byte) (n int, err error) {
	c.out.change(func() {
		if err = net.ErrClosed; !c.out.closed {
			c.out.packets = append(c.out.packets, packet{append([]byte(nil), p...), time.Now().Add(c.w.delay)})
			n, err = len(p), nil
		}
	})
	c.w.bytes.Add(int64(n))
	return n, err
}

func (c *wireConn) Read(p []byte) (int, error) {
	for len(c.arriving.data) == 0 {
		c.in.mu.Lock()
		closed, empty := c.in.closed, len(c.in.packets) == 0
		if !empty {
			c.arriving, c.in.packets[0], c.in.packets = c.in.packets[0], packet{}, c.in.packets[1:]
		}
		c.in.mu.Unlock()
		if empty && closed {
			return 0, io.EOF
		} else if empty {
			<-c.in.news
		}
	}
	// A close must not wait for the clock, which stands still while others wait for that close on a mutex.
	if wait := time.Until(c.arriving.due); wait > 0 {
		select {
		case <-time.After(wait):
		case <-c.in.dropped:
			return 0, net.ErrClosed
		}
	}
	n := copy(p, c.arriving.data)
	c.arriving.data = c.arriving.data[n:]
	return n, nil
}

func (c *wireConn) Close() error {
	c.in.drop()
	for _, w := range []*wire{c.in, c.out} {
		w.change(func() { w.closed = true })
	}
	return nil
}

func (c *wireConn) LocalMultiaddr() multiaddr.Multiaddr  { return c.local }
func (c *wireConn) RemoteMultiaddr() multiaddr.Multiaddr { return c.remote }
func (c *wireConn) LocalAddr() net.Addr                  { return netAddr(c.local) }
func (c *wireConn) RemoteAddr() net.Addr                 { return netAddr(c.remote) }
func (*wireConn) SetDeadline(time.Time) error            { return nil }
func (*wireConn) SetReadDeadline(time.Time) error        { return nil }
func (*wireConn) SetWriteDeadline(time.Time) error       { return nil }
