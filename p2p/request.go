package p2p

import (
	"context"
	"errors"

	dhtpb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-msgio/pbio"
)

// requester sends each DHT request on a stream of its own. The DHT's own sender
// shares one stream for each peer, where a request that is cancelled can fail
// the next, and a slow one delays it.
type requester struct {
	host      host.Host
	protocols []protocol.ID
}

func newRequester(h host.Host, protocols []protocol.ID) dhtpb.MessageSenderWithDisconnect {
	return requester{h, protocols}
}

func (r requester) SendRequest(ctx context.Context, p peer.ID, request *dhtpb.Message) (*dhtpb.Message, error) {
	s, err := r.host.NewStream(ctx, p, r.protocols...)
	if err != nil {
		return nil, err
	}
	defer s.Reset()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	if err := pbio.NewDelimitedWriter(s).WriteMsg(request); err != nil {
		return nil, err
	}
	reply := new(dhtpb.Message)
	if err := pbio.NewDelimitedReader(s, network.MessageSizeMax).ReadMsg(reply); err != nil {
		return nil, err
	}
	return reply, nil
}

func (requester) SendMessage(context.Context, peer.ID, *dhtpb.Message) error {
	return errors.ErrUnsupported // records go in batches that are confirmed
}

func (requester) OnDisconnect(context.Context, peer.ID) {}
