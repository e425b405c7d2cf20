package p2p

import (
	"slices"
	"sync"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"
)

// What one member may publish, and a plain one may pass on for others. A
// message counts once for each gossipUnit bytes that it has begun. The burst is
// small, since everyone else's messages queue behind it.
const (
	gossipPerSecond = 250
	gossipBurst     = 256
	gossipUnit      = 4 << 10
	// A node keeps below its own ration, since the network bunches messages.
	ownPerSecond = 200
	ownBurst     = 128
)

// rations limit each member's gossip.
type rations struct {
	c   *Channel
	own *rate.Limiter
	// These go by who hands a message over, before its signature is checked.
	sent, relayed *allowance
	// These go by who signed it, whichever way it came. Anyone can replay an
	// old message, so that must not cost its author the right to a new one.
	fresh, late *allowance

	mu     sync.Mutex
	newest map[peer.ID]string // sequence numbers, which are big-endian
}

func newRations(c *Channel) *rations {
	one := func() *allowance { return newAllowance(gossipPerSecond, gossipBurst) }
	return &rations{
		c: c, own: rate.NewLimiter(ownPerSecond, ownBurst),
		sent: one(), relayed: one(), fresh: one(), late: one(), newest: map[peer.ID]string{},
	}
}

func costOf(data []byte) int { return 1 + len(data)/gossipUnit }

// bloated reports whether m has more around its data than any node puts there.
func bloated(m *pubsubpb.Message) bool {
	const seqnoBytes, maxEnvelope = 8, 512
	return len(m.GetSeqno()) != seqnoBytes || proto.Size(m) > len(m.GetData())+maxEnvelope
}

// trim drops the messages that p may not hand over.
func (r *rations) trim(p peer.ID, rpc *pubsub.RPC) error {
	rpc.Publish = slices.DeleteFunc(rpc.Publish, func(m *pubsubpb.Message) bool {
		if bloated(m) {
			return true
		}
		if peer.ID(m.GetFrom()) == p {
			return !r.sent.charge(p, costOf(m.GetData()))
		}
		return r.c.knownHubs()[p] == nil && !r.relayed.take(p, costOf(m.GetData()))
	})
	return nil
}

// admit charges the author of a message whose signature is good.
func (r *rations) admit(m *pubsubpb.Message) bool {
	author, seqno := peer.ID(m.GetFrom()), string(m.GetSeqno())
	r.mu.Lock()
	defer r.mu.Unlock()
	if seqno <= r.newest[author] {
		return r.late.take(author, costOf(m.GetData()))
	}
	r.newest[author] = seqno
	return r.fresh.take(author, costOf(m.GetData()))
}
