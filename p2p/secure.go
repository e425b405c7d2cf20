package p2p

import (
	"context"
	"net"
	"sync/atomic"

	pool "github.com/libp2p/go-buffer-pool"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	tls "github.com/libp2p/go-libp2p/p2p/security/tls"
)

const (
	// recordSize is the most that TLS seals at once. By itself it makes a system call for each.
	recordSize = 16 << 10
	// gatherSize is how much a busy connection reads or writes in one call.
	gatherSize = 128 << 10
)

// secure is libp2p's TLS, with several records to a system call.
type secure struct{ sec.SecureTransport }

func newSecure(id protocol.ID, key crypto.PrivKey, muxers []upgrader.StreamMuxer) (secure, error) {
	inner, err := tls.New(id, key, muxers)
	return secure{inner}, err
}

func (s secure) SecureInbound(ctx context.Context, insecure net.Conn, p peer.ID) (sec.SecureConn, error) {
	wire := &gatherer{Conn: insecure}
	return wire.under(s.SecureTransport.SecureInbound(ctx, wire, p))
}

func (s secure) SecureOutbound(ctx context.Context, insecure net.Conn, p peer.ID) (sec.SecureConn, error) {
	wire := &gatherer{Conn: insecure}
	return wire.under(s.SecureTransport.SecureOutbound(ctx, wire, p))
}

// secureConn tells the connection under TLS what is about to come. The muxer is its only writer.
type secureConn struct {
	sec.SecureConn
	wire *gatherer
}

func (c secureConn) Write(p []byte) (int, error) {
	if len(p) > recordSize {
		c.wire.expected.Store(int64(len(p)))
	}
	return c.SecureConn.Write(p)
}

// gatherer lies under TLS, which makes one Read and one Write at a time. Its
// buffers come from a pool, so a connection that carries only small messages has none.
type gatherer struct {
	net.Conn

	// Writes are held until they have the expected bytes. Sealing only adds to
	// those, so the last record of a message sends it at the latest.
	expected atomic.Int64
	held     []byte

	busy       bool // the last read got all that it asked for
	in, unread []byte
}

func (g *gatherer) under(c sec.SecureConn, err error) (sec.SecureConn, error) {
	if err != nil {
		return nil, err
	}
	return secureConn{c, g}, nil
}

func (g *gatherer) Write(p []byte) (int, error) {
	expected := int(g.expected.Load())
	if expected == 0 {
		return g.Conn.Write(p)
	}
	if g.held == nil {
		g.held = pool.Get(gatherSize)[:0]
	}
	if g.held = append(g.held, p...); len(g.held) < min(expected, gatherSize-2*recordSize) {
		return len(p), nil
	}
	g.expected.Store(int64(max(expected-len(g.held), 0)))
	_, err := g.Conn.Write(g.held)
	pool.Put(g.held)
	if g.held = nil; err != nil {
		return 0, err
	}
	return len(p), nil
}

func (g *gatherer) Read(p []byte) (n int, err error) {
	if g.in == nil {
		if !g.busy || len(p) >= gatherSize {
			n, err = g.Conn.Read(p)
			g.busy = n == len(p) || n >= recordSize
			return n, err
		}
		g.in = pool.Get(gatherSize)
		n, err = g.Conn.Read(g.in)
		if g.busy, g.unread = n >= recordSize, g.in[:n]; n > 0 {
			err = nil // the next read meets it again
		}
	}
	n = copy(p, g.unread)
	if g.unread = g.unread[n:]; len(g.unread) == 0 {
		pool.Put(g.in)
		g.in, g.unread = nil, nil
	}
	return n, err
}
