package gateway

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"

	pool "github.com/libp2p/go-buffer-pool"
)

const (
	maxConnections = 4096
	// maxGathered is the largest body that goes out in one write with its headers.
	maxGathered = 30 << 10
)

// listener turns away connections past the limit.
type listener struct {
	*net.TCPListener
	open atomic.Int64
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		accepted, err := l.AcceptTCP()
		if err != nil {
			return nil, err
		}
		c := &conn{TCPConn: accepted, leave: sync.OnceFunc(func() { l.open.Add(-1) })}
		if l.open.Add(1) <= maxConnections {
			return c, nil
		}
		_ = c.Close() // nothing was written
	}
}

// conn can gather a small response, which net/http would send as two packets.
type conn struct {
	*net.TCPConn
	leave    func()
	gathered *pool.Buffer // nil unless a handler is gathering
}

func (c *conn) Close() error {
	c.leave()
	return c.TCPConn.Close()
}

func (c *conn) Write(p []byte) (int, error) {
	if c.gathered != nil {
		return c.gathered.Write(p)
	}
	return c.TCPConn.Write(p)
}

func (c *conn) ReadFrom(r io.Reader) (int64, error) {
	if c.gathered != nil {
		return c.gathered.ReadFrom(r)
	}
	return c.TCPConn.ReadFrom(r)
}

type connKey struct{}

func withConn(ctx context.Context, c net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, c)
}

// gather holds back what is written until send. It does nothing under TLS, where
// a connection may have other writers.
func (x *exchange) gather() (send func()) {
	c, plain := x.r.Context().Value(connKey{}).(*conn)
	if !plain {
		return func() {}
	}
	gathered := new(pool.Buffer)
	c.gathered = gathered
	return func() {
		if x.begun {
			_ = http.NewResponseController(x.w).Flush() // into memory
		}
		c.gathered = nil
		if _, err := gathered.WriteTo(c.TCPConn); err != nil {
			_ = c.Close() // so that nothing follows half a response
		}
		gathered.Reset()
	}
}

// abort breaks off a response that has begun.
func (x *exchange) abort() {
	raw, _ := x.r.Context().Value(connKey{}).(net.Conn)
	if secure, ok := raw.(*tls.Conn); ok {
		raw = secure.NetConn()
	}
	// In HTTP/1.0, which proxies speak, a plain close is how a whole body ends.
	if c, ok := raw.(*conn); ok && !x.r.ProtoAtLeast(1, 1) {
		_, _ = c.SetLinger(0), c.Close() // it is lost either way
	}
	panic(http.ErrAbortHandler)
}
