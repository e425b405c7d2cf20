package p2p

import (
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/x/rate"
)

const (
	// codeNotMember resets the streams of a peer that is not a member.
	codeNotMember network.StreamErrorCode = 0x5301
	// holdFor is how long a stream waits for the roster to catch up with a peer
	// that has just joined.
	holdFor = 2 * time.Second
	// maxHeld is how many streams wait so. Others are refused at once.
	maxHeld = 256
	// leaveGrace lets a peer that is no longer a member receive the news.
	leaveGrace = 2 * time.Second
	// memberValue ranks members above strangers when connections are trimmed.
	memberValue = 100

	// A member's streams beyond these wait their turn.
	streamsPerSecond = 2000
	streamBurst      = 4000

	// Streams that strangers may open to a channel's open protocols.
	knocksPerSecond     = 100
	knockBurst          = 500
	siteKnocksPerSecond = 20
	siteKnockBurst      = 200
)

// gate lets only members' streams into a channel, and ends those of a peer
// that leaves it.
type gate struct {
	c      *Channel
	held   chan struct{}
	knocks *rate.Limiter
	paced  *allowance

	mu      sync.Mutex
	members map[peer.ID]bool // connected, and a member when last checked
	open    map[protocol.ID]bool
}

func newGate(c *Channel) *gate {
	return &gate{
		c:       c,
		held:    make(chan struct{}, maxHeld),
		knocks:  newKnockLimiter(),
		paced:   newAllowance(streamsPerSecond, streamBurst),
		members: map[peer.ID]bool{},
		open:    map[protocol.ID]bool{},
	}
}

func newKnockLimiter() *rate.Limiter {
	return &rate.Limiter{
		GlobalLimit:       rate.Limit{RPS: knocksPerSecond, Burst: knockBurst},
		SubnetRateLimiter: perSite(rate.Limit{RPS: siteKnocksPerSecond, Burst: siteKnockBurst}),
	}
}

func siteOf(s network.Stream) netip.Addr { return ipOf(s.Conn().RemoteMultiaddr()) }

func (g *gate) forMembers(fn network.StreamHandler) network.StreamHandler {
	return func(s network.Stream) {
		switch p := s.Conn().RemotePeer(); {
		case (g.check(p) || g.await(p)) && g.paced.await(g.c.tasks.ctx, p):
			fn(s)
		case g.c.tasks.ctx.Err() != nil:
			_ = s.ResetWithError(network.StreamShutdown)
		default:
			_ = s.ResetWithError(codeNotMember)
		}
	}
}

func (g *gate) forAnyone(id protocol.ID, fn network.StreamHandler) network.StreamHandler {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.open[id] = true
	return func(s network.Stream) {
		if p := s.Conn().RemotePeer(); g.check(p) && g.paced.await(g.c.tasks.ctx, p) || g.knocks.Allow(siteOf(s)) {
			fn(s)
		} else {
			_ = s.ResetWithError(network.StreamRateLimited)
		}
	}
}

// await reports whether p becomes a member within holdFor.
func (g *gate) await(p peer.ID) bool {
	select {
	case g.held <- struct{}{}:
		defer func() { <-g.held }()
	default:
		return false
	}
	timeout := time.After(holdFor)
	for {
		changed := g.c.roster.Changed()
		if g.check(p) {
			return true
		}
		select {
		case <-changed:
		case <-timeout:
			return false
		case <-g.c.tasks.ctx.Done():
			return false
		}
	}
}

// check reports whether p is a member, and acts if that has changed.
func (g *gate) check(p peer.ID) bool {
	c := g.c
	if !c.tasks.enter() {
		return false
	}
	defer c.tasks.leave()
	// Held across the question, so that an older answer cannot undo a newer.
	g.mu.Lock()
	defer g.mu.Unlock()
	member := c.roster.IsMember(p)
	present := member && c.host.Connected(p)
	switch {
	case present:
		g.members[p] = true
		c.host.inner.ConnManager().TagPeer(p, c.tag(), memberValue)
	case g.members[p]:
		delete(g.members, p)
		c.host.inner.ConnManager().UntagPeer(p, c.tag())
		if !member {
			c.tasks.spawn(func() { g.expel(p) })
		}
	}
	return member
}

func (g *gate) expel(p peer.ID) {
	c := g.c
	if !sleep(c.tasks.ctx, leaveGrace) || g.check(p) {
		return
	}
	c.resetStreams(c.host.inner.Network().ConnsToPeer(p), codeNotMember, func(id protocol.ID) bool {
		g.mu.Lock()
		defer g.mu.Unlock()
		return c.owns(id) && !g.open[id]
	})
}

// review checks every peer that is connected or was a member.
func (g *gate) review() {
	peers := append(g.present(), g.c.host.inner.Network().Peers()...)
	slices.Sort(peers)
	for _, p := range slices.Compact(peers) {
		g.check(p)
	}
}

// present returns the connected members.
func (g *gate) present() []peer.ID {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Collect(maps.Keys(g.members))
}

func (g *gate) close() {
	for _, p := range g.present() {
		g.c.host.inner.ConnManager().UntagPeer(p, g.c.tag())
	}
}
