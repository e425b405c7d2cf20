package p2p

import (
	"slices"
	"sync"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
)

// The router remembers every topic that a peer names, also one that this node has yet to join.
const (
	maxTopics    = 32 // that one member ever names
	maxTopicName = 200
)

// subscriptions admits a few of the channel's topics for each member.
type subscriptions struct {
	c *Channel

	mu    sync.Mutex
	named map[peer.ID][]string
}

func (s *subscriptions) CanSubscribe(topic string) bool {
	return len(topic) <= maxTopicName && s.c.owns(protocol.ID(topic))
}

func (s *subscriptions) FilterIncomingSubscriptions(p peer.ID, subs []*pubsubpb.RPC_SubOpts) ([]*pubsubpb.RPC_SubOpts, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return pubsub.FilterSubscriptions(subs, func(topic string) bool {
		if named := s.named[p]; len(named) < maxTopics && s.CanSubscribe(topic) && !slices.Contains(named, topic) {
			s.named[p] = append(named, topic)
		}
		return slices.Contains(s.named[p], topic)
	}), nil
}
