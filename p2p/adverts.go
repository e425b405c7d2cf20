package p2p

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	"github.com/ipfs/go-libdht/kad/key/bitstr"
	dhtpb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p-kad-dht/provider"
	"github.com/libp2p/go-libp2p-kad-dht/provider/keystore"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-msgio/pbio"
	"github.com/multiformats/go-multihash"
)

const (
	// A hub confirms records in batches of batchKeys, each within batchTimeout.
	batchKeys    = 1024
	batchTimeout = 30 * time.Second
	// sliceBits splits this node's keys into 16 parts, read one at a time.
	sliceBits = 4
	// ownKeys is the part of the datastore that holds this node's keys.
	ownKeys = "/advertised"
)

// adverts keeps this node's records at the hubs. The DHT's sweeping provider
// decides what to send where and when, and each hub's keeper sends it. A hub
// that is new, or has missed anything, is sent all of its share again.
type adverts struct {
	c       *Channel
	keys    keystore.Keystore
	sweeper *provider.SweepingProvider
}

// renewalOf leaves room for one missed renewal in a record's lifetime: 22 h of 48.
func renewalOf(lifetime time.Duration) time.Duration { return lifetime / 24 * 11 }

func openAdverts(c *Channel, renewal time.Duration) (*adverts, error) {
	// The keys are on disk only to spare memory. '0' is the byte after '/'.
	if err := c.kad.store.DB.DeleteRange([]byte(ownKeys+"/"), []byte(ownKeys+"0"), pebble.NoSync); err != nil {
		return nil, err
	}
	keys, err := keystore.NewKeystore(unsynced{namespace.Wrap(c.kad.store, datastore.NewKey(ownKeys))})
	if err != nil {
		return nil, err
	}
	a := &adverts{c: c, keys: keys}
	a.sweeper, err = provider.New(
		provider.WithPeerID(c.Self()),
		provider.WithSelfAddrs(c.host.Addrs),
		provider.WithKeystore(keys),
		provider.WithRouter(sweepNetwork{c}),
		provider.WithMessageSender(sweepNetwork{c}),
		provider.WithReplicationFactor(replicas),
		provider.WithReprovideInterval(renewal),
	)
	if err != nil {
		return nil, errors.Join(err, keys.Close())
	}
	return a, nil
}

func (a *adverts) close() error { return errors.Join(a.sweeper.Close(), a.keys.Close()) }

// supply sends h the records that it is owed.
func (a *adverts) supply(ctx context.Context, h *hub) (err error) {
	if keys, all := h.takeWork(); all {
		err = a.deliverAll(ctx, h.id)
	} else {
		err = a.deliver(ctx, h.id, keys)
	}
	if err != nil {
		h.fellBehind()
	}
	return err
}

func (a *adverts) deliverAll(ctx context.Context, hub peer.ID) error {
	for i := range 1 << sliceBits {
		keys, err := a.keys.Get(ctx, bitstr.Key(fmt.Sprintf("%0*b", sliceBits, i)))
		if err != nil {
			return err
		}
		if hubs := a.c.knownHubs(); len(hubs) > replicas {
			keys = slices.DeleteFunc(keys, func(key multihash.Multihash) bool {
				return !slices.Contains(closestHubs(hubs, string(key)), hub)
			})
		}
		if err := a.deliver(ctx, hub, keys); err != nil {
			return err
		}
	}
	return nil
}

// deliver returns nil once hub has this node's record for each of keys.
func (a *adverts) deliver(ctx context.Context, hub peer.ID, keys []multihash.Multihash) error {
	if hub == a.c.Self() {
		for _, key := range keys {
			if err := a.c.kad.dht.ProviderStore().AddProvider(ctx, key, peer.AddrInfo{ID: hub}); err != nil {
				return err
			}
		}
		return nil
	}
	for batch := range slices.Chunk(keys, batchKeys) {
		if err := a.sendBatch(ctx, hub, batch); err != nil {
			return fmt.Errorf("send records to %s: %w", hub, err)
		}
	}
	return nil
}

// sendBatch uses a stream of its own. ADD_PROVIDER has no reply, but a hub
// ends a stream cleanly only after it has taken all that came on it.
func (a *adverts) sendBatch(ctx context.Context, hub peer.ID, keys []multihash.Multihash) error {
	c := a.c
	ctx, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	if err := c.connectHub(ctx, hub); err != nil {
		return err
	}
	s, err := c.kad.dht.Host().NewStream(ctx, hub, c.protocol(kadProtocol))
	if err != nil {
		return err
	}
	defer s.Reset()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()

	message := dhtpb.NewMessage(dhtpb.Message_ADD_PROVIDER, nil, 0)
	message.ProviderPeers = dhtpb.RawPeerInfosToPBPeers([]peer.AddrInfo{{ID: c.Self(), Addrs: firstAddrs(c.host.Addrs())}})
	buffer := bufio.NewWriter(s)
	frames := pbio.NewDelimitedWriter(buffer)
	for _, key := range keys {
		message.Key = key
		if err := frames.WriteMsg(message); err != nil {
			return err
		}
	}
	if err := errors.Join(buffer.Flush(), s.CloseWrite()); err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, s)
	return err
}

// sweepNetwork is the network as the sweeping provider sees it. The roster
// names every hub, so the closest to a key are known without a lookup, and
// sending only queues. The provider thus never finds itself offline, from
// which it would take minutes to recover.
type sweepNetwork struct{ c *Channel }

func (n sweepNetwork) GetClosestPeers(_ context.Context, key string) ([]peer.ID, error) {
	if ids := closestHubs(n.c.knownHubs(), key); len(ids) > 0 {
		return ids, nil
	}
	return []peer.ID{n.c.Self()}, nil
}

func (n sweepNetwork) SendMessage(_ context.Context, p peer.ID, m *dhtpb.Message) error {
	if h := n.c.knownHubs()[p]; h != nil {
		h.enqueue(m.GetKey())
	}
	return nil
}

func (sweepNetwork) SendRequest(context.Context, peer.ID, *dhtpb.Message) (*dhtpb.Message, error) {
	return nil, errors.ErrUnsupported // the provider only sends records
}

// unsynced is a datastore whose contents need not survive a crash.
type unsynced struct{ datastore.Batching }

func (unsynced) Sync(context.Context, datastore.Key) error { return nil }
