package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/daemon"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/home"
	"github.com/surety-store/surety/internal/node"
	"github.com/surety-store/surety/peering"
	"github.com/surety-store/surety/sim/internal/link"
)

// ErrDown is the outcome of whatever was asked of a node that did not run to its end.
var ErrDown = fault.Unavailable.Errorf("the node is down")

// Tamper may change a block on its way out. It must not write to data.
type Tamper func(to peer.ID, id cid.Cid, data []byte) []byte

// Node is a machine with a home. It is safe for concurrent use, but only one
// goroutine at a time may start and stop it.
type Node struct {
	Name    string
	ID      peer.ID
	Address string // a multiaddr
	Home    *home.Home
	Keys    home.Keys
	Dialer  link.Dialer

	cluster *Cluster
	socket  string // Address as host and port
	life    atomic.Pointer[Life]
	starts  atomic.Int32
	tamper  atomic.Pointer[Tamper]
	skew    atomic.Int64
	misled  atomic.Int64
}

// Life is one run of a node, driven through its API as a user would.
type Life struct {
	*client.Client
	node  *node.Node
	users sync.RWMutex    // held by Do, so that nothing reads a closed ledger
	alive context.Context // ends before the node begins to stop
	die   context.CancelCauseFunc
	stop  func() error
}

// Start runs the node. It logs to node.log in its home.
func (n *Node) Start(ctx context.Context) error {
	config, err := n.Home.Config()
	if err != nil {
		return err
	}
	log, err := os.OpenFile(n.Home.Path("node.log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	d, err := daemon.Open(ctx, n.Home, node.Options{Config: config, Log: slog.New(slog.NewTextHandler(log, nil)), World: node.World{
		WrapSender: func(honest peering.Sender) peering.Sender { return sender{n, honest} }, Dialer: n.Dialer, Clock: n.now,
	}})
	if err != nil {
		return errors.Join(fmt.Errorf("start %s: %w", n.Name, err), log.Close())
	}
	l := &Life{Client: d.Client(), node: d.Node}
	l.alive, l.die = context.WithCancelCause(context.Background())
	running, cancel := context.WithCancel(context.Background())
	stopped := make(chan error, 1)
	go func() {
		err := d.Run(running)
		l.die(err)
		stopped <- err
	}()
	l.stop = func() error {
		l.die(nil)
		l.users.Lock()
		defer l.users.Unlock()
		l.Close()
		cancel()
		if err := errors.Join(<-stopped, log.Close()); err != nil {
			return fmt.Errorf("%s failed: %w", n.Name, err)
		}
		return nil
	}
	n.starts.Add(1)
	n.life.Store(l)
	return nil
}

// Stop stops the node cleanly, if it runs. It fails if the node did by itself.
func (n *Node) Stop() error {
	if l := n.life.Swap(nil); l != nil {
		return l.stop()
	}
	return nil
}

// Up reports whether the node runs.
func (n *Node) Up() bool {
	l := n.life.Load()
	return l != nil && l.alive.Err() == nil
}

// Knock connects to the port that the node's peers dial, past the links and
// whatever cuts them, and hangs up. It gives an answer even if ctx has ended.
func (n *Node) Knock(ctx context.Context) error {
	d := net.Dialer{Timeout: 10 * time.Second}
	c, err := d.DialContext(context.WithoutCancel(ctx), "tcp", n.socket)
	if err != nil {
		return err
	}
	return c.Close()
}

// Starts returns how often the node has been started.
func (n *Node) Starts() int { return int(n.starts.Load()) }

// Do calls fn, and ends its context if the node goes down. The result is then
// ErrDown, since no user would have got an answer.
func (n *Node) Do(ctx context.Context, fn func(context.Context, *Life) error) error {
	l := n.life.Load()
	if l == nil || !l.users.TryRLock() {
		return ErrDown
	}
	defer l.users.RUnlock()
	if l.alive.Err() != nil {
		return ErrDown
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(l.alive, cancel)()
	if err := fn(ctx, l); l.alive.Err() == nil {
		return err
	}
	return ErrDown
}

// WithLedger is Do for the ledger of a node that has joined.
func (n *Node) WithLedger(ctx context.Context, fn func(context.Context, *chain.Chain) error) error {
	return n.Do(ctx, func(ctx context.Context, l *Life) error {
		ledger, err := l.node.Ledger("")
		if err != nil {
			return err
		}
		return fn(ctx, ledger)
	})
}

// Tamper has fn see each block that the node sends from now on.
func (n *Node) Tamper(fn Tamper) { n.tamper.Store(&fn) }

// Skew moves the node's clock.
func (n *Node) Skew(by time.Duration) { n.skew.Add(int64(by)) }

// Misled returns how often the node has read its clock while that was wrong.
func (n *Node) Misled() int64 { return n.misled.Load() }

func (n *Node) now() time.Time {
	skew := time.Duration(n.skew.Load())
	if skew != 0 {
		n.misled.Add(1)
	}
	return time.Now().Add(n.cluster.Ahead + skew)
}

// sender stands between a node's store and the wire.
type sender struct {
	node   *Node
	honest peering.Sender
}

func (s sender) Send(w io.Writer, to peer.ID, id cid.Cid, data []byte) error {
	if tamper := s.node.tamper.Load(); tamper != nil {
		data = (*tamper)(to, id, data)
	}
	return s.honest.Send(w, to, id, data)
}
