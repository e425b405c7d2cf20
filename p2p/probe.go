package p2p

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/multiformats/go-multistream"
)

const (
	// When a process dies, its TCP connections are reset but its QUIC
	// connections just fall silent. So those are probed.
	probeEvery   = time.Second
	probeTimeout = 4 * time.Second
	// supplantTimeout is how long a connection has to answer once its peer has
	// made another, which usually means that the peer restarted.
	supplantTimeout = 1500 * time.Millisecond
	// probeProtocol is served by no one: being turned down is answer enough.
	probeProtocol = protocolRoot + "probe"
)

func (h *Host) onConnect(n network.Network, conn network.Conn) {
	p := conn.RemotePeer()
	inbound, relayed := conn.Stat().Direction == network.DirInbound, isRelayed(conn.RemoteMultiaddr())
	if inbound || relayed {
		h.mu.RLock()
		if d := h.dials[p]; d != nil {
			d.cancel()
		}
		h.mu.RUnlock()
	}
	for _, older := range n.ConnsToPeer(p) {
		// A hole punch adds to a relayed connection, which may be too busy to answer.
		if older != conn && (relayed || !isRelayed(older.RemoteMultiaddr())) {
			h.tasks.spawn(func() { h.probe(older, supplantTimeout) })
		}
	}
	if inbound && relayed && h.puncher != nil {
		h.tasks.spawn(func() { h.punchAgain(conn) })
	}
	if isQUIC(conn.RemoteMultiaddr()) {
		h.tasks.spawn(func() {
			for sleep(h.tasks.ctx, probeEvery) && !conn.IsClosed() {
				h.probe(conn, probeTimeout)
			}
		})
	}
}

// probe closes conn if its peer does not answer in time.
func (h *Host) probe(conn network.Conn, timeout time.Duration) {
	ctx, cancel := context.WithTimeout(h.tasks.ctx, timeout)
	defer cancel()
	s, err := conn.NewStream(ctx)
	if err != nil {
		return // out of streams, which says nothing of the peer
	}
	defer s.Reset()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	_ = multistream.SelectProtoOrFail(probeProtocol, s)
}
