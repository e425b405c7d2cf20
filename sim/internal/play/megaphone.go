package play

import (
	"context"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/p2p"
)

// megaphone writes gossip straight to the providers, and listens to no one. A
// router would check and queue its own flood, on the cores that its victims share.
type megaphone struct {
	key     ed25519.PrivateKey
	from    peer.ID
	topic   string
	seqno   uint64
	hubs    []chan []byte // of frames
	written atomic.Int64  // bytes that the hubs have taken
}

// impersonate calls use with a megaphone that has the keys and the address of the stopped node.
func (a *act) impersonate(ctx context.Context, id bond.ChannelID, use func(*megaphone) error) (err error) {
	dir, err := os.MkdirTemp(a.Dir, a.node.Name+".flood-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	host, err := p2p.NewHost(p2p.Config{Key: a.node.Keys.Node, Listen: []multiaddr.Multiaddr{multiaddr.StringCast(a.node.Address)}, Dialer: a.node.Dialer})
	if err != nil {
		return err
	}
	var feeding sync.WaitGroup
	defer feeding.Wait()
	defer func() { err = errors.Join(err, host.Close()) }()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var hubs everyone
	for _, n := range a.cluster.Named(a.ProviderNames()...) {
		hubs = append(hubs, peer.AddrInfo{ID: n.ID, Addrs: []multiaddr.Multiaddr{multiaddr.StringCast(n.Address)}})
	}
	channel, err := host.Channel(p2p.ChannelConfig{ID: id.String(), Dir: dir, Roster: hubs})
	if err != nil {
		return err
	}
	m := &megaphone{key: a.node.Keys.Node, from: host.ID(), topic: "/surety/" + id.String() + "/ledger/1", seqno: uint64(time.Now().UnixNano())}
	for _, hub := range hubs {
		frames := make(chan []byte, 64)
		m.hubs = append(m.hubs, frames)
		feeding.Go(func() {
			for m.feed(ctx, channel, hub.ID, frames); stream.Sleep(ctx, 100*time.Millisecond); {
				m.feed(ctx, channel, hub.ID, frames)
			}
		})
	}
	return use(m)
}

// feed writes frames to one hub until the stream fails.
func (m *megaphone) feed(ctx context.Context, channel *p2p.Channel, hub peer.ID, frames <-chan []byte) {
	s, err := channel.Open(ctx, hub, "gossip/1")
	if err != nil {
		return
	}
	defer func() { _ = s.Reset() }()
	for err == nil {
		select {
		case frame := <-frames:
			var n int
			n, err = s.Write(frame)
			m.written.Add(int64(n))
		case <-ctx.Done():
			return
		}
	}
}

// frame signs n messages.
func (m *megaphone) frame(n int, message func() []byte) ([]byte, error) {
	var rpc pubsubpb.RPC
	for range n {
		m.seqno++
		signed := &pubsubpb.Message{From: []byte(m.from), Data: message(), Seqno: binary.BigEndian.AppendUint64(nil, m.seqno), Topic: &m.topic}
		raw, err := proto.Marshal(signed)
		if err != nil {
			return nil, err
		}
		signed.Signature = ed25519.Sign(m.key, append([]byte(pubsub.SignPrefix), raw...))
		rpc.Publish = append(rpc.Publish, signed)
	}
	return proto.MarshalOptions{}.MarshalAppend(binary.AppendUvarint(nil, uint64(proto.Size(&rpc))), &rpc)
}

// shout sends a frame to each hub that keeps up.
func (m *megaphone) shout(frame []byte) {
	for _, frames := range m.hubs {
		select {
		case frames <- frame:
		default:
		}
	}
}

// everyone is a roster of these hubs, and of anyone as a member.
type everyone []peer.AddrInfo

func (everyone) IsMember(peer.ID) bool    { return true }
func (e everyone) Hubs() []peer.AddrInfo  { return e }
func (everyone) Changed() <-chan struct{} { return nil }
