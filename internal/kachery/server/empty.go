package server

import (
	"bytes"
	"context"
	"net"
	"net/http"
	"sync/atomic"
)

// For an empty file, Python's requests sends both "Content-Length: 0" and
// "Transfer-Encoding: chunked", and in some versions no last chunk. net/http
// hides the first header and would wait for ever, so the connection notes it.
// The client opens a connection for each request, and writes its head at once.

type notingListener struct{ net.Listener }

func (l notingListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &notingConn{Conn: c}, nil
}

type notingConn struct {
	net.Conn
	begun, storesEmpty atomic.Bool
}

func (c *notingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if !c.begun.Swap(true) {
		head, _, whole := bytes.Cut(p[:n], []byte("\n\r\n"))
		c.storesEmpty.Store(whole && bytes.HasPrefix(head, []byte("POST /store ")) && bytes.Contains(head, []byte("\nContent-Length: 0\r")))
	}
	return n, err
}

type connKey struct{}

func withConn(ctx context.Context, c net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, c)
}

// declaredEmpty reports whether r is such a request, whose body must not be read.
func declaredEmpty(r *http.Request) bool {
	c, ok := r.Context().Value(connKey{}).(*notingConn)
	return ok && c.storesEmpty.Swap(false) && r.ContentLength < 0
}
