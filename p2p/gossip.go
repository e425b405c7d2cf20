package p2p

import (
	"context"
	"io"
	"log/slog"
	"math"
	"sync"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-msgio/pbio"
)

const (
	gossipProtocol = "gossip/1"
	// admitted is the one byte that the receiver of a gossip stream sends.
	admitted = 1
	// gossipQueue is how many messages wait for each peer, for validation, and
	// for each topic's reader. More are dropped.
	gossipQueue = 1 << 14
	// gossipRetry is the pause between offers to a member that has no stream.
	gossipRetry = 500 * time.Millisecond
	// gossipWriteTimeout is as long as the router waits for its own writes.
	gossipWriteTimeout = 30 * time.Second
	// heartbeat is how soon a new peer joins the mesh.
	heartbeat = 250 * time.Millisecond

	// A peer's score is -10 times the square of its rejected messages, whose
	// count falls by a hundredth each second.
	invalidWeight = -10
	invalidDecay  = 0.99
	noGossipBelow = -250  // more than 5
	noFloodBelow  = -500  // more than 7
	ignoredBelow  = -1000 // more than 10
)

// gossip is a channel's gossipsub router. Gossipsub takes up a peer when it
// connects and gives up on it after a few failures, which does not suit a peer
// that is connected before it is a member. So it is told of peers from here.
type gossip struct {
	c       *Channel
	router  *pubsub.PubSub
	bus     event.Bus
	offers  event.Emitter
	wake    signal
	rations *rations

	mu      sync.Mutex
	streams map[peer.ID]*gossipStream // outgoing
}

func openGossip(c *Channel) (*gossip, error) {
	g := &gossip{c: c, bus: eventbus.NewBus(), wake: newSignal(), rations: newRations(c), streams: map[peer.ID]*gossipStream{}}
	var err error
	if g.offers, err = g.bus.Emitter(new(event.EvtPeerProtocolsUpdated)); err != nil {
		return nil, err
	}
	params := pubsub.DefaultGossipSubParams()
	params.HeartbeatInterval = heartbeat
	params.HistoryLength, params.HistoryGossip = 20, 4
	// A plain member's only peers are hubs. So a mesh turns no one away, and
	// each message is announced to all who are outside it.
	params.Dlo, params.D, params.Dhi = 8, 8, maxConns
	params.GossipFactor = 1
	params.Connectors = 0

	g.router, err = pubsub.NewGossipSub(c.tasks.ctx, gossipView{memberView{c.host.inner, c}, g},
		pubsub.WithLogger(slog.New(slog.DiscardHandler)),
		pubsub.WithGossipSubProtocols([]protocol.ID{c.protocol(gossipProtocol)},
			func(f pubsub.GossipSubFeature, _ protocol.ID) bool {
				return pubsub.GossipSubDefaultFeatures(f, pubsub.GossipSubID_v12)
			}),
		pubsub.WithGossipSubParams(params),
		pubsub.WithMessageSignaturePolicy(pubsub.StrictSign),
		pubsub.WithFloodPublish(true),
		pubsub.WithAppSpecificRpcInspector(g.rations.trim),
		pubsub.WithMaxMessageSize(2*maxMessageSize), // with the envelope and control messages
		pubsub.WithPeerOutboundQueueSize(gossipQueue),
		pubsub.WithValidateQueueSize(gossipQueue),
		pubsub.WithSubscriptionFilter(pubsub.WrapLimitSubscriptionFilter(&subscriptions{c: c, named: map[peer.ID][]string{}}, maxTopics)),
		pubsub.WithPeerScore(&pubsub.PeerScoreParams{
			SkipAtomicValidation: true,
			Topics:               map[string]*pubsub.TopicScoreParams{},
			DecayInterval:        time.Second,
			DecayToZero:          0.1,
			RetainScore:          10 * time.Minute,
		}, &pubsub.PeerScoreThresholds{
			GossipThreshold:   noGossipBelow,
			PublishThreshold:  noFloodBelow,
			GraylistThreshold: ignoredBelow,
			AcceptPXThreshold: math.MaxFloat64,
		}),
	)
	return g, err
}

// run offers the router each connected member to which it has no stream.
func (g *gossip) run(ctx context.Context) {
	for {
		for _, p := range g.c.gate.present() {
			if g.stream(p) == nil {
				_ = g.offers.Emit(event.EvtPeerProtocolsUpdated{Peer: p, Added: []protocol.ID{g.c.protocol(gossipProtocol)}})
			}
		}
		select {
		case <-g.wake:
		case <-time.After(gossipRetry):
		case <-ctx.Done():
			return
		}
	}
}

func (g *gossip) stream(p peer.ID) *gossipStream {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.streams[p]
}

// repeatTopics tells p again which topics this node reads. A router forgets
// that when its own stream fails, and would not hear it again while ours lasts.
func (g *gossip) repeatTopics(p peer.ID) {
	s := g.stream(p)
	if s == nil {
		g.wake.send()
		return
	}
	var rpc pubsubpb.RPC
	for _, name := range g.router.GetTopics() {
		rpc.Subscriptions = append(rpc.Subscriptions, &pubsubpb.RPC_SubOpts{Topicid: &name, Subscribe: new(true)})
	}
	s.writing.Lock()
	defer s.writing.Unlock()
	_ = s.SetWriteDeadline(time.Now().Add(gossipWriteTimeout))
	if pbio.NewDelimitedWriter(s.Stream).WriteMsg(&rpc) != nil {
		_ = s.Reset()
	}
}

// gossipView is the host as the router sees it.
type gossipView struct {
	memberView
	g *gossip
}

func (v gossipView) EventBus() event.Bus { return v.g.bus }

func (v gossipView) SetStreamHandler(id protocol.ID, fn network.StreamHandler) {
	v.memberView.SetStreamHandler(id, func(s network.Stream) {
		if _, err := s.Write([]byte{admitted}); err != nil {
			_ = s.Reset()
			return
		}
		v.c.tasks.spawn(func() { v.g.repeatTopics(s.Conn().RemotePeer()) })
		fn(s)
	})
}

// NewStream returns only a stream that p has admitted, so that no message is
// written to one that will be refused.
func (v gossipView) NewStream(ctx context.Context, p peer.ID, ids ...protocol.ID) (network.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	raw, err := v.memberView.NewStream(ctx, p, ids...)
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { _ = raw.Reset() })
	_, err = io.ReadFull(raw, make([]byte, 1))
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		_ = raw.Reset()
		return nil, err
	}
	s := &gossipStream{Stream: raw, g: v.g}
	v.g.mu.Lock()
	defer v.g.mu.Unlock()
	v.g.streams[p] = s
	return s, nil
}

// gossipStream is an outgoing stream. The router writes one whole frame at a
// time, and resets the stream when it has failed.
type gossipStream struct {
	network.Stream
	g       *gossip
	writing sync.Mutex
}

func (s *gossipStream) Write(frame []byte) (int, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.Stream.Write(frame)
}

// Close resets, which unlike a close also ends the router's watch on the stream.
func (s *gossipStream) Close() error { return s.Reset() }

func (s *gossipStream) Reset() error {
	p := s.Conn().RemotePeer()
	s.g.mu.Lock()
	if s.g.streams[p] == s {
		delete(s.g.streams, p)
	}
	s.g.mu.Unlock()
	return s.Stream.Reset()
}
