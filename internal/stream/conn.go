// Package stream is how services talk to peers: framed messages on streams
// where silence is an error, and handlers that end when their service does.
package stream

import (
	"bufio"
	"context"
	"io"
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
	// defaultMaxMessage suits messages that carry only names and numbers.
	defaultMaxMessage = 4 << 10
	// defaultTimeout is how long a peer that owes bytes may send or take none.
	defaultTimeout = 20 * time.Second
	// bufferSize gathers small messages into one write; large ones go round it.
	bufferSize = 32 << 10
	// writeChunk is how much must leave within one timeout: 13 kB/s by default.
	// It fills four of the muxer's frames, which have a header of 12 bytes.
	writeChunk = 4 * (64<<10 - 12)
)

// Conn is a buffered stream. One goroutine reads from it. Any may Send, but
// one that uses W directly must be the only writer.
type Conn struct {
	Peer peer.ID
	R    *bufio.Reader
	W    *bufio.Writer
	// Change these two only while no other goroutine uses the Conn.
	Timeout    time.Duration
	MaxMessage int

	stream  network.Stream
	lease   lease // on the peer's memory, if this node serves the stream
	paused  atomic.Bool
	sending sync.Mutex
}

func newConn(stream network.Stream) *Conn {
	c := &Conn{Peer: stream.Conn().RemotePeer(), Timeout: defaultTimeout, MaxMessage: defaultMaxMessage, stream: stream}
	c.R = bufio.NewReaderSize(deadlined{c}, bufferSize)
	c.W = bufio.NewWriterSize(deadlined{c}, bufferSize)
	return c
}

// Dial opens a stream that is reset when ctx ends. Call done to close it.
func Dial(ctx context.Context, net *p2p.Channel, to peer.ID, protocol string) (c *Conn, done func(), err error) {
	stream, err := net.Open(ctx, to, protocol)
	if err != nil {
		return nil, nil, Error(err)
	}
	c = newConn(stream)
	stop := context.AfterFunc(ctx, c.Reset)
	return c, func() {
		stop()
		_ = stream.Close()
	}, nil
}

// Ask sends one message on a new stream, and returns the one that answers it.
func Ask[R, Q any](ctx context.Context, net *p2p.Channel, to peer.ID, protocol string, question Q) (answer R, _ error) {
	c, done, err := Dial(ctx, net, to, protocol)
	if err != nil {
		return answer, err
	}
	defer done()
	if err := Send(c, question); err != nil {
		return answer, err
	}
	return Receive[R](c)
}

// Reset ends the stream in both directions at once.
func (c *Conn) Reset() { _ = c.stream.Reset() }

// Pause makes reads fail, the one under way too, and leaves the stream open.
func (c *Conn) Pause() {
	c.paused.Store(true)
	_ = c.stream.SetReadDeadline(time.Now())
}

// Drain discards up to limit bytes, until the peer closes or one timeout passes.
func (c *Conn) Drain(limit int64) {
	_ = c.stream.SetReadDeadline(time.Now().Add(c.Timeout))
	_, _ = io.CopyN(io.Discard, c.stream, limit)
}

// Send writes messages and flushes them.
func Send[T any](c *Conn, messages ...T) error {
	c.sending.Lock()
	defer c.sending.Unlock()
	for _, m := range messages {
		if err := codec.Write(c.W, m); err != nil {
			return Error(err)
		}
	}
	return Error(c.W.Flush())
}

// Receive reads one message. At a clean end its error wraps io.EOF.
func Receive[T any](c *Conn) (m T, _ error) {
	body, err := codec.ReadFrame(c.R, c.MaxMessage, c.lease.renew)
	if err == nil {
		m, err = codec.DecodeDense[T](body)
	}
	return m, Error(err)
}

// Error gives a kind to a stream's failure: Refused if the peer does not count
// this node as a member, and otherwise Unavailable. It is never Corrupt.
func Error(err error) error {
	switch {
	case err == nil:
		return nil
	case p2p.IsRefusal(err):
		return fault.Refused.Errorf("it does not count this node as a member")
	default:
		return fault.Unavailable.Errorf("%w", err)
	}
}

type deadlined struct{ *Conn }

func (d deadlined) Read(p []byte) (int, error) {
	_ = d.stream.SetReadDeadline(time.Now().Add(d.Timeout))
	if d.paused.Load() {
		return 0, context.Canceled
	}
	return d.stream.Read(p)
}

func (d deadlined) Write(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		_ = d.stream.SetWriteDeadline(time.Now().Add(d.Timeout))
		var m int
		m, err = d.stream.Write(p[n:min(len(p), n+writeChunk)])
		n += m
	}
	return n, err
}
