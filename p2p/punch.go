package p2p

import (
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
)

const (
	punchTimeout = 3 * time.Second
	// punchWait is how long the first stream of a relayed connection waits for
	// a direct one, since a stream stays where it began.
	punchWait = time.Second
	// The pause between tries to replace a relayed connection doubles.
	firstPunchAgain = 10 * time.Second
	lastPunchAgain  = 10 * time.Minute
)

// startPunching has the host try for a direct connection whenever it is
// reached through a relay, by libp2p's DCUtR.
func (h *Host) startPunching() (*holepunch.Service, error) {
	identified, ok := h.inner.(interface{ IDService() identify.IDService })
	if !ok {
		return nil, errors.New("the libp2p host has no identify service")
	}
	return holepunch.NewService(h.inner, identified.IDService(), h.addrs.outside, holepunch.DirectDialTimeout(punchTimeout))
}

// punchAgain tries for as long as a relayed connection lasts: networks change.
func (h *Host) punchAgain(conn network.Conn) {
	pause, due := firstPunchAgain, time.Now()
	for sleep(h.tasks.ctx, firstPunchAgain) && !conn.IsClosed() {
		if time.Now().After(due) {
			_ = h.puncher.DirectConnect(conn.RemotePeer()) // it does nothing if there is a direct one
			pause = min(2*pause, lastPunchAgain)
			due = time.Now().Add(pause)
		}
	}
}

// awaitDirect gives a hole punch to p a moment to succeed, and leaves time for a stream.
func (h *Host) awaitDirect(ctx context.Context, p peer.ID) {
	const poll = 10 * time.Millisecond
	end := time.Now().Add(punchWait)
	if deadline, ok := ctx.Deadline(); ok && deadline.Add(-punchWait).Before(end) {
		end = deadline.Add(-punchWait)
	}
	for h.directConn(p) == nil && time.Now().Before(end) {
		if !sleep(ctx, poll) {
			return
		}
	}
}
