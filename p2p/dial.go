package p2p

import (
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"

	"github.com/surety-store/surety/internal/fault"
)

const (
	// openTimeout bounds finding a peer, dialling it and opening a stream.
	openTimeout = 5 * time.Second
	// dialTimeout bounds one try of all of a peer's addresses.
	dialTimeout = 4 * time.Second
	// TCP has this head start on QUIC and WebSocket, enough for its handshake
	// across an ocean, and on a relay. Each starts at once if all before it have failed.
	otherDelay = time.Second
	relayDelay = 2 * time.Second
)

var errClosed = fault.Unavailable.Errorf("the node is shutting down")

// A dial is one try to connect to a peer, shared by all who want that.
// libp2p would share it too, but it remembers each address's failure for as
// long as anyone keeps asking, which hides a peer that has come back.
type dial struct {
	addrs  []multiaddr.Multiaddr
	cancel context.CancelFunc
	done   chan struct{}
	err    error
}

// connect returns nil once there is a connection to p. It tries addrs and all
// other addresses known for p, and fails only after a try that began during
// this call. There is no backoff: callers pace themselves.
func (h *Host) connect(ctx context.Context, p peer.ID, addrs []multiaddr.Multiaddr) error {
	for joined := false; !h.Connected(p); joined = true {
		d, began := h.joinDial(p, addrs)
		if d == nil {
			return errClosed
		}
		select {
		case <-d.done:
		case <-ctx.Done():
			return ctx.Err()
		}
		if d.err != nil && !errors.Is(d.err, context.Canceled) && (began || joined) && !h.Connected(p) {
			return d.err
		}
	}
	return nil
}

// joinDial returns the dial to p that is under way, or begins one. A dial that
// lacks some of the known addresses is cut short, to make way for a better one.
func (h *Host) joinDial(p peer.ID, addrs []multiaddr.Multiaddr) (d *dial, began bool) {
	store := h.inner.Peerstore()
	store.AddAddrs(p, addrs, peerstore.TempAddrTTL)
	known := store.Addrs(p)

	h.mu.Lock()
	defer h.mu.Unlock()
	if d := h.dials[p]; d != nil {
		// A name that is resolved adds addresses too; only the caller's count.
		if slices.ContainsFunc(addrs, func(a multiaddr.Multiaddr) bool {
			return multiaddr.Contains(known, a) && !multiaddr.Contains(d.addrs, a)
		}) {
			d.cancel()
		}
		return d, false
	}
	ctx, cancel := context.WithCancel(h.tasks.ctx)
	d = &dial{addrs: known, cancel: cancel, done: make(chan struct{})}
	if !h.tasks.spawn(func() {
		defer cancel()
		d.err = h.dial(ctx, p, slices.ContainsFunc(known, isTCP))
		h.mu.Lock()
		delete(h.dials, p)
		h.mu.Unlock()
		close(d.done)
	}) {
		cancel()
		return nil, false
	}
	h.dials[p] = d
	return d, true
}

func (h *Host) dial(ctx context.Context, p peer.ID, hasTCP bool) error {
	try := func() (network.Conn, error) {
		ctx, cancel := context.WithTimeout(ctx, dialTimeout)
		defer cancel()
		h.swarm().Backoff().Clear(p)
		return h.swarm().DialPeer(ctx, p)
	}
	conn, err := try()
	// If the peer came up during the dial, TCP was refused and a later QUIC
	// packet got through. TCP is worth a second try.
	if err == nil && hasTCP && isQUIC(conn.RemoteMultiaddr()) && conn.Stat().Direction == network.DirOutbound {
		_ = conn.Close()
		_, err = try()
	}
	return err
}

// newStream opens a stream on an existing connection. The first one of each
// protocol waits a round trip to learn whether p serves it; later ones do not.
func (h *Host) newStream(ctx context.Context, p peer.ID, id protocol.ID) (network.Stream, error) {
	s, err := h.inner.NewStream(network.WithNoDial(ctx, "connect dials"), p, id)
	if errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}) {
		return nil, fault.Unavailable.Errorf("peer %s does not serve %s: it may be starting, be in another channel or run another version", p, id)
	} else if err != nil {
		return nil, unreachable(p, err)
	}
	return s, nil
}

// unreachable says on one line why p could not be reached.
func unreachable(p peer.ID, err error) error {
	if _, dialled := errors.AsType[*swarm.DialError](err); !dialled && errors.Is(err, context.DeadlineExceeded) {
		return fault.Unavailable.Errorf("peer %s did not answer in time (%w); check that it runs, and see `surety doctor`", p, err)
	}
	return fault.Unavailable.Errorf("cannot reach peer %s (%w); check that it runs, and see `surety doctor`", p, dialFailure(err))
}

// dialFailure says on one line what became of each address.
func dialFailure(err error) error {
	d, ok := errors.AsType[*swarm.DialError](err)
	if !ok {
		return err
	}
	var causes []string
	for _, e := range d.DialErrors {
		causes = append(causes, e.Address.String()+": "+briefly(e.Cause).Error())
	}
	if len(causes) == 0 {
		return d.Cause
	}
	return errors.New(strings.Join(causes, "; "))
}

// briefly returns why the dial of one address failed, without the address.
func briefly(err error) error {
	if d, ok := errors.AsType[*swarm.DialError](err); ok && len(d.DialErrors) > 0 {
		err = d.DialErrors[0].Cause
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	switch {
	case errors.Is(err, swarm.ErrGaterDisallowedConnection):
		return errors.New("this node listens only on loopback, so it dials only loopback")
	case errors.Is(err, swarm.ErrNoGoodAddresses):
		return errors.New("the name does not resolve")
	case errors.Is(err, context.DeadlineExceeded):
		return errors.New("no answer")
	}
	return err
}

// tcpFirst ranks addresses for dialling. TCP moves bulk data with less CPU.
func tcpFirst(addrs []multiaddr.Multiaddr) []network.AddrDelay {
	ranked := make([]network.AddrDelay, len(addrs))
	for i, a := range addrs {
		ranked[i].Addr = a
		if isRelayed(a) {
			ranked[i].Delay = relayDelay
		} else if !isTCP(a) {
			ranked[i].Delay = otherDelay
		}
	}
	return ranked
}

func (h *Host) swarm() *swarm.Swarm { return h.inner.Network().(*swarm.Swarm) }
