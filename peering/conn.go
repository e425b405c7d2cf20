package peering

import (
	"bufio"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/p2p"
)

const (
	// maxMessage bounds every frame but a block's bytes.
	maxMessage = 4 << 10
	// stallTimeout is how long a peer that owes bytes may send or take none.
	stallTimeout = 20 * time.Second
	// idleTimeout is how long a sender waits on a downloader, whose reader may
	// have paused. The downloader opens a new stream when it goes on.
	idleTimeout = 5 * time.Minute
	// connBuffer gathers small blocks into one write; large ones go round it.
	connBuffer = 32 << 10
	// writeChunk is how much must leave within one timeout: 13 kB/s at least.
	writeChunk = 256 << 10
)

// conn is a buffered stream on which silence is an error. One goroutine reads
// from it; writers take turns through mu.
type conn struct {
	stream  network.Stream
	peer    peer.ID
	timeout time.Duration // set before use
	paused  atomic.Bool
	r       *bufio.Reader
	mu      sync.Mutex
	w       *bufio.Writer
}

func newConn(stream network.Stream) *conn {
	c := &conn{stream: stream, peer: stream.Conn().RemotePeer(), timeout: stallTimeout}
	c.r = bufio.NewReaderSize(deadlined{c}, connBuffer)
	c.w = bufio.NewWriterSize(deadlined{c}, connBuffer)
	return c
}

// dial opens a stream that is reset when ctx ends. Call done to close it.
func (s *Service) dial(ctx context.Context, to peer.ID, protocol string) (c *conn, done func(), err error) {
	stream, err := s.net.Open(ctx, to, protocol)
	if err != nil {
		return nil, nil, streamError(err)
	}
	c = newConn(stream)
	stop := context.AfterFunc(ctx, c.reset)
	return c, func() {
		stop()
		c.close()
	}, nil
}

func (c *conn) reset() { _ = c.stream.Reset() }
func (c *conn) close() { _ = c.stream.Close() }

// pause makes reads fail, the one under way too, and leaves the stream open.
func (c *conn) pause() {
	c.paused.Store(true)
	_ = c.stream.SetReadDeadline(time.Now())
}

// send writes messages and flushes them.
func send[T any](c *conn, messages ...T) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, m := range messages {
		if err := codec.Write(c.w, m); err != nil {
			return streamError(err)
		}
	}
	return streamError(c.w.Flush())
}

func receive[T any](c *conn) (T, error) {
	m, err := codec.Read[T](c.r, maxMessage)
	return m, streamError(err)
}

// streamError gives a kind to a stream's failure. It is never Corrupt: only a
// whole block with the wrong hash is.
func streamError(err error) error {
	switch {
	case err == nil:
		return nil
	case p2p.IsRefusal(err):
		return fault.Refused.Errorf("it does not count this node as a member")
	default:
		return fault.Unavailable.Errorf("%w", err)
	}
}

type deadlined struct{ *conn }

func (d deadlined) Read(p []byte) (int, error) {
	_ = d.stream.SetReadDeadline(time.Now().Add(d.timeout))
	if d.paused.Load() {
		return 0, context.Canceled
	}
	return d.stream.Read(p)
}

func (d deadlined) Write(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		_ = d.stream.SetWriteDeadline(time.Now().Add(d.timeout))
		var m int
		m, err = d.stream.Write(p[n:min(len(p), n+writeChunk)])
		n += m
	}
	return n, err
}

// sleep waits for d, and reports false if ctx ended first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
