package link

import (
	"context"
	"net"
	"slices"
	"sync"
	"time"
)

const (
	// At most runsInFlight runs of runBytes each are on their way in one direction.
	runBytes     = 64 << 10
	runsInFlight = 512
	// linger is how long a closed connection has to deliver its last bytes.
	linger = 30 * time.Second
)

// conn is the dialler's end of a connection. The link lies between it and the
// socket, and shapes both directions.
type conn struct {
	net.Conn
	socket   net.Conn
	from, to string
	reset    context.CancelFunc
}

func (c *conn) LocalAddr() net.Addr  { return c.socket.LocalAddr() }
func (c *conn) RemoteAddr() net.Addr { return c.socket.RemoteAddr() }

func (n *Network) carry(from, to string, socket net.Conn) net.Conn {
	ctx, reset := context.WithCancel(context.Background())
	near, far := net.Pipe()
	c := &conn{near, socket, from, to, reset}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.conns[c] = true
	context.AfterFunc(ctx, func() {
		_, _ = far.Close(), socket.Close()
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.conns, c)
	})
	go n.pump(ctx, reset, from, to, far, socket)
	go n.pump(ctx, reset, to, from, socket, far)
	return c
}

// run is bytes on their way.
type run struct {
	data    []byte
	arrives time.Time
}

// pump carries one direction, and calls end once its last byte is delivered.
func (n *Network) pump(ctx context.Context, end func(), from, to string, src, dst net.Conn) {
	runs := make(chan run, runsInFlight)
	var delivering sync.WaitGroup
	delivering.Go(func() {
		defer end()
		for r := range runs {
			if sleepUntil(ctx, r.arrives) != nil {
				return
			} else if _, err := dst.Write(r.data); err != nil {
				return
			}
		}
	})
	for buffer := make([]byte, runBytes); ; {
		size, closed := src.Read(buffer)
		q, err := n.open(ctx, from, to) // a close crosses no cut either
		if closed != nil || err != nil {
			break
		}
		left, arrives := n.schedule(from, to, q, size)
		select {
		case runs <- run{slices.Clone(buffer[:size]), arrives}:
		case <-ctx.Done():
		}
		_ = sleepUntil(ctx, left) // the next read fails
	}
	close(runs)
	defer time.AfterFunc(linger, end).Stop()
	delivering.Wait()
}
