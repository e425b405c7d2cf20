package p2p

import (
	"context"

	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/surety-store/surety/internal/fault"
)

// memberView is the host as a channel's DHT and gossip see it: streams come
// from and go to members only, and the channel decides whom to dial and keep.
type memberView struct {
	host.Host
	c *Channel
}

func (v memberView) SetStreamHandler(id protocol.ID, fn network.StreamHandler) {
	v.c.serve(id, v.c.gate.forMembers(fn))
}

func (v memberView) NewStream(ctx context.Context, p peer.ID, ids ...protocol.ID) (network.Stream, error) {
	if !v.c.gate.check(p) {
		return nil, fault.Refused.Errorf("peer %s is not a member", p)
	}
	return v.c.host.newStream(ctx, p, ids[0])
}

func (v memberView) Connect(ctx context.Context, info peer.AddrInfo) error {
	return v.c.connectHub(ctx, info.ID)
}

func (memberView) ConnManager() connmgr.ConnManager { return connmgr.NullConnMgr{} }

// boundStreams is a host whose streams end with the context that opened them.
type boundStreams struct{ host.Host }

func (b boundStreams) NewStream(ctx context.Context, p peer.ID, ids ...protocol.ID) (network.Stream, error) {
	s, err := b.Host.NewStream(ctx, p, ids...)
	if err == nil {
		context.AfterFunc(ctx, func() { _ = s.Reset() })
	}
	return s, err
}
