package p2p

import (
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/x/rate"
)

// Limits on a host. Streams are counted for each direction. Memory is what
// stream windows may grow to, not what is allocated.
const (
	maxConns      = 2048
	trimConnsAt   = 1536 // then the least valued are closed, strangers first and hubs never,
	keptConns     = 1024 // down to this many
	maxHandshakes = 512  // inbound connections whose peer is not yet known
	maxStreams    = 32768
	maxMemory     = 4 << 30

	maxConnsPerIP  = 512 // a whole lab may be behind one address
	connsPerSecond = 100 // from one address, after a burst of maxConnsPerIP

	// A dial counts as a connection. Those that a firewall swallows must leave room for one through a relay.
	maxDialsPerPeer = 4 * maxAddrs

	maxCallsPerPeer    = 8
	maxMemberStreams   = 1024
	maxMemberMemory    = 768 << 20
	maxStrangerStreams = 32
	maxStrangerMemory  = 32 << 20
)

// The part of an IP address that stands for one site.
const (
	ipv4Site = 32
	ipv6Site = 56
)

func newResourceManager(isMember func(peer.ID) bool) (network.ResourceManager, error) {
	inner, err := rcmgr.NewResourceManager(
		limiter{rcmgr.NewFixedLimiter(rcmgr.InfiniteLimits), isMember},
		rcmgr.WithMetricsDisabled(),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: ipv4Site, ConnCount: maxConnsPerIP}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: ipv6Site, ConnCount: maxConnsPerIP}},
		),
		rcmgr.WithConnRateLimiters(&rate.Limiter{
			NetworkPrefixLimits: []rate.PrefixLimit{ // no limit on loopback
				{Prefix: netip.MustParsePrefix("127.0.0.0/8")},
				{Prefix: netip.MustParsePrefix("::1/128")},
			},
			SubnetRateLimiter: perSite(rate.Limit{RPS: connsPerSecond, Burst: maxConnsPerIP}),
		}),
	)
	if err != nil {
		return nil, err
	}
	return &door{ResourceManager: inner, isMember: isMember, visitors: map[*visitor]peer.ID{}}, nil
}

func perSite(limit rate.Limit) rate.SubnetLimiter {
	return rate.SubnetLimiter{
		IPv4SubnetLimits: []rate.SubnetLimit{{PrefixLength: ipv4Site, Limit: limit}},
		IPv6SubnetLimits: []rate.SubnetLimit{{PrefixLength: ipv6Site, Limit: limit}},
		GracePeriod:      time.Minute,
	}
}

// limiter bounds the host and each peer, and leaves the other scopes open.
type limiter struct {
	rcmgr.Limiter
	isMember func(peer.ID) bool
}

func (limiter) GetSystemLimits() rcmgr.Limit {
	return baseLimit(maxConns, maxStreams, maxMemory)
}

func (limiter) GetTransientLimits() rcmgr.Limit {
	l := baseLimit(maxConns, maxStreams/4, maxMemory/4)
	l.ConnsInbound = maxHandshakes
	return l
}

func (l limiter) GetPeerLimits(p peer.ID) rcmgr.Limit {
	return &peerLimit{
		Limit:    basePeerLimit(maxStrangerStreams, maxStrangerMemory),
		raised:   basePeerLimit(maxMemberStreams, maxMemberMemory),
		isMember: func() bool { return l.isMember(p) },
	}
}

func basePeerLimit(streams int, memory int64) rcmgr.Limit {
	l := baseLimit(maxCallsPerPeer+maxDialsPerPeer, streams, memory)
	l.ConnsInbound, l.ConnsOutbound = maxCallsPerPeer, maxDialsPerPeer
	return l
}

func baseLimit(conns, streams int, memory int64) *rcmgr.BaseLimit {
	return &rcmgr.BaseLimit{
		Conns: conns, ConnsInbound: conns, ConnsOutbound: conns, FD: conns,
		Streams: 2 * streams, StreamsInbound: streams, StreamsOutbound: streams,
		Memory: memory,
	}
}

// peerLimit is a stranger's limit until the peer is seen to be a member, which
// may happen long after it connected.
type peerLimit struct {
	rcmgr.Limit
	raised   rcmgr.Limit
	isMember func() bool
	member   atomic.Bool
}

func (l *peerLimit) current() rcmgr.Limit {
	if !l.member.Load() {
		if !l.isMember() {
			return l.Limit
		}
		l.member.Store(true)
	}
	return l.raised
}

func (l *peerLimit) GetMemoryLimit() int64    { return l.current().GetMemoryLimit() }
func (l *peerLimit) GetStreamTotalLimit() int { return l.current().GetStreamTotalLimit() }
func (l *peerLimit) GetStreamLimit(d network.Direction) int {
	return l.current().GetStreamLimit(d)
}
