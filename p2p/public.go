package p2p

import (
	"context"
	"crypto/ed25519"
	"errors"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/surety-store/surety/internal/fault"
)

// HandlePublic is HandleOpen for a protocol that other programs speak. The
// host lists its ID to every peer.
func (h *Host) HandlePublic(id protocol.ID, fn func(network.Stream)) {
	h.inner.SetStreamHandler(id, h.forAnyone(fn))
}

// OpenPublic opens a stream of such a protocol, to a peer that is connected.
func (h *Host) OpenPublic(ctx context.Context, to peer.ID, id protocol.ID) (network.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	s, err := h.inner.NewStream(network.WithNoDial(ctx, "only its own connection will do"), to, id)
	if err != nil {
		return nil, fault.Unavailable.Errorf("it does not answer on %s: %w", id, err)
	}
	return s, nil
}

// Visit connects to a peer outside the channel, from a new host with a key
// that has never been used. So all that the peer sends there follows from what
// is said there. That host listens on no port, and fn serves the peer's
// streams of one protocol. The caller closes it.
func (c *Channel) Visit(ctx context.Context, to peer.AddrInfo, id protocol.ID, fn func(network.Stream)) (*Host, error) {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	h, err := newHostWithin(Config{Key: key, Dialer: c.host.dialer, visiting: to.ID}, c.host.confined)
	if err != nil {
		return nil, err
	}
	h.inner.SetStreamHandler(id, h.untilClosed(fn))
	if err := h.connect(ctx, to.ID, firstAddrs(to.Addrs)); err != nil {
		return nil, errors.Join(fault.Unavailable.Errorf("it cannot be reached (%w)", briefly(dialFailure(err))), h.Close())
	}
	return h, nil
}
