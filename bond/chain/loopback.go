package chain

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	cmtp2p "github.com/cometbft/cometbft/p2p"
)

const (
	anyLoopbackPort = "127.0.0.1:0"
	loopbackTimeout = 5 * time.Second
)

// loopback makes the TCP connections between CometBFT and the forwarder. Any
// user of the machine can connect to the ports involved, so each end checks
// the address of the other before a byte is sent.
type loopback struct {
	addr string // where CometBFT listens

	mu     sync.Mutex
	dialed map[string]bool  // local addresses of connections that CometBFT has yet to accept
	doors  map[string]*door // by their address
}

// door is a listener for one connection from CometBFT.
type door struct {
	*net.TCPListener
	opened func(net.Conn)
}

func newLoopback() *loopback { return &loopback{dialed: map[string]bool{}, doors: map[string]*door{}} }

// listen has t listen on a free port. The transport does not tell which port
// it got for zero, so one is chosen for it, and another if that is taken first.
func (l *loopback) listen(t *cmtp2p.MultiplexTransport, id cmtp2p.ID) (err error) {
	for range 100 {
		var probe net.Listener
		if probe, err = net.Listen("tcp", anyLoopbackPort); err != nil {
			break
		}
		l.addr = probe.Addr().String()
		if err = errors.Join(probe.Close(), t.Listen(*cmtp2p.NewNetAddress(id, probe.Addr()))); err == nil {
			return nil
		}
	}
	return fmt.Errorf("listen on loopback: %w", err)
}

// dial connects to CometBFT's listener.
func (l *loopback) dial(ctx context.Context) (net.Conn, error) {
	l.mu.Lock() // holds filter back until the address is noted
	defer l.mu.Unlock()
	conn, err := (&net.Dialer{Timeout: loopbackTimeout}).DialContext(ctx, "tcp", l.addr)
	if err == nil {
		l.dialed[conn.LocalAddr().String()] = true
	}
	return conn, err
}

// invite calls dial with an address for CometBFT to connect to, and opened
// with the other end of that connection.
func (l *loopback) invite(dial func(net.Addr) error, opened func(net.Conn)) error {
	ln, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return err
	}
	addr := ln.Addr()
	l.mu.Lock()
	l.doors[addr.String()] = &door{ln, opened}
	l.mu.Unlock()
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.doors, addr.String())
		_ = ln.Close()
	}()
	return dial(addr)
}

// filter is CometBFT's check of each connection that it makes or accepts.
func (l *loopback) filter(_ cmtp2p.ConnSet, conn net.Conn, _ []net.IP) error {
	remote := conn.RemoteAddr().String()
	l.mu.Lock()
	ours, d := l.dialed[remote], l.doors[remote]
	delete(l.dialed, remote)
	l.mu.Unlock()
	switch {
	case ours:
		return nil
	case d != nil:
		return d.await(conn.LocalAddr())
	default:
		return errors.New("not a connection of the forwarder")
	}
}

// await accepts the connection from this address and hangs up on any other.
func (d *door) await(from net.Addr) error {
	if err := d.SetDeadline(time.Now().Add(loopbackTimeout)); err != nil {
		return err
	}
	for {
		conn, err := d.Accept()
		if err != nil {
			return err
		}
		if conn.RemoteAddr().String() == from.String() {
			d.opened(conn)
			return nil
		}
		_ = conn.Close()
	}
}
