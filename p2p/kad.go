package p2p

import (
	"context"
	"encoding/base32"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	pebbleds "github.com/ipfs/go-ds-pebble"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	dhtpb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/pebbledir"
	"github.com/surety-store/surety/internal/room"
)

const (
	kadProtocol = "kad/1.0.0"
	// replicas is Kademlia's k: how many hubs hold each record.
	replicas = 20
	// A plain member can put recordBurst records on a hub at once, and as many again each day.
	recordBurst = 2_000_000
	// recordLifetime is how long a hub keeps a record that is not renewed.
	recordLifetime = 48 * time.Hour
	// lookupTimeout bounds a lookup, whatever the hubs do.
	lookupTimeout = 3 * time.Second
	// maxKeySize is the longest key that the DHT protocol allows, in bytes.
	maxKeySize = 80
	// maxRequest holds a key and its advertiser's addresses. The DHT itself would take 4 MiB.
	maxRequest = 32 << 10

	// Records are small and seldom read, and a node may have many channels.
	recordMemtable = 1 << 20
	recordCache    = 1 << 20
)

// kad is a channel's Kademlia DHT. Every member answers queries, so that one
// that becomes a hub has nothing to switch on, but only hubs are ever asked.
type kad struct {
	c         *Channel
	store     *pebbleds.Datastore
	allowed   *allowance
	dht       *dht.IpfsDHT
	messenger *dhtpb.ProtocolMessenger
}

// openRecords starts anew if the records are damaged: their owners renew them.
func openRecords(dir string, log *slog.Logger) (*pebbleds.Datastore, error) {
	open := func() (*pebble.DB, error) {
		return pebbledir.Open(dir, &pebble.Options{CacheSize: recordCache, MemTableSize: recordMemtable}, log, nil)
	}
	db, err := open()
	if errors.Is(err, fault.Corrupt) {
		log.Warn("the DHT's records are damaged; starting with none", "err", err)
		if err = os.RemoveAll(dir); err == nil {
			db, err = open()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("DHT records in %q (they can be deleted): %w", dir, err)
	}
	return pebbleds.NewDatastore(dir, pebbleds.WithPebbleDB(db))
}

// othersRecords takes no more of them when a full disk has used half the
// reserve, and none beyond a plain member's allowance.
type othersRecords struct {
	datastore.Datastore
	c       *Channel
	reserve *room.Reserve
	allowed *allowance
}

func (r othersRecords) Put(ctx context.Context, key datastore.Key, value []byte) error {
	if r.reserve.Low() {
		return syscall.ENOSPC
	}
	// The key ends in whose record it is. An error would cost the others in its batch.
	whose, _ := base32.StdEncoding.WithPadding(base32.NoPadding).DecodeString(key.Name())
	if p := peer.ID(whose); r.c.knownHubs()[p] == nil {
		if renewed, err := r.Has(ctx, key); err != nil || !renewed && !r.allowed.take(p, 1) {
			return err
		}
	}
	return r.Datastore.Put(ctx, key, value)
}

func (r othersRecords) Batch(context.Context) (datastore.Batch, error) {
	return datastore.NewBasicBatch(r), nil
}

func openKad(c *Channel, dir string, lifetime time.Duration) (*kad, error) {
	store, err := openRecords(dir, c.log)
	if err != nil {
		return nil, err
	}
	k := &kad{c: c, store: store, allowed: newAllowance(recordBurst/(24*60*60.0), recordBurst)}
	isHub := func(p peer.ID) bool { return c.knownHubs()[p] != nil }
	k.dht, err = dht.New(kadView{memberView{c.host.inner, c}},
		dht.V1ProtocolOverride(c.protocol(kadProtocol)),
		dht.ProtocolPrefix(protocol.ID(protocolRoot+c.id)),
		dht.Mode(dht.ModeServer),
		dht.Datastore(othersRecords{store, c, room.For(dir), k.allowed}),
		dht.DisableValues(),
		dht.WithCustomMessageSender(newRequester),
		dht.ProviderManagerOpts(records.ProvideValidity(lifetime)),
		dht.BucketSize(replicas),
		// Hear from every holder: one that was down may lack a record.
		dht.Concurrency(replicas),
		dht.Resiliency(replicas),
		// The roster fills the routing table.
		dht.BootstrapPeers(),
		dht.DisableAutoRefresh(),
		dht.RoutingTableFilter(func(_ any, p peer.ID) bool { return isHub(p) }),
		dht.QueryFilter(func(_ any, info peer.AddrInfo) bool { return isHub(info.ID) }),
	)
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	if k.messenger, err = dhtpb.NewProtocolMessenger(k.dht.MessageSender()); err != nil {
		return nil, errors.Join(err, k.close())
	}
	return k, nil
}

func (k *kad) close() error { return errors.Join(k.dht.Close(), k.store.Close()) }

// route puts hubs in the routing table, and no one else. The DHT drops a hub
// that fails a query, so this precedes every lookup.
func (k *kad) route(hubs map[peer.ID]*hub) {
	table := k.dht.RoutingTable()
	for _, p := range table.ListPeers() {
		if hubs[p] == nil {
			table.RemovePeer(p)
		}
	}
	for p := range hubs {
		if p != k.c.Self() {
			_, _ = table.TryAddPeer(p, true, false) // its bucket may be full
		}
	}
}

// locate asks one hub for p's addresses.
func (k *kad) locate(ctx context.Context, hub, p peer.ID) []multiaddr.Multiaddr {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	if k.c.connectHub(ctx, hub) != nil {
		return nil
	}
	infos, _ := k.messenger.GetClosestPeers(ctx, hub, p) // other hubs are asked too
	for _, info := range infos {
		if info.ID == p {
			return firstAddrs(info.Addrs)
		}
	}
	return nil
}

// Find calls found, on the caller's goroutine and as the answers come, once for
// each other member that advertises key. It returns when the lookup ends,
// within three seconds. If no hub answered and this node is none, the error is
// fault.Unavailable.
func (c *Channel) Find(ctx context.Context, key multihash.Multihash, found func(peer.ID)) error {
	if err := checkKeys(key); err != nil {
		return err
	}
	if !c.tasks.enter() {
		return errClosed
	}
	defer c.tasks.leave()
	lookup, unlink := c.tasks.within(ctx)
	defer unlink()
	lookup, cancel := context.WithTimeout(lookup, lookupTimeout)
	defer cancel()
	lookup, events := routing.RegisterForQueryEvents(lookup)

	hubs := c.readHubs()
	answered := hubs[c.Self()] != nil
	seen := map[peer.ID]bool{c.Self(): true}
	providers := c.kad.dht.FindProvidersAsync(lookup, cid.NewCidV1(cid.Raw, key), 0)
	for providers != nil || events != nil {
		select {
		case info, ok := <-providers:
			if !ok {
				providers = nil
				cancel() // closes events
			} else if !seen[info.ID] && c.roster.IsMember(info.ID) {
				seen[info.ID] = true
				found(info.ID)
			}
		case e, ok := <-events:
			if !ok {
				events = nil
			} else if e.Type == routing.PeerResponse {
				answered = true
			}
		}
	}
	switch {
	case ctx.Err() != nil:
		return fault.Unavailable.Errorf("look up %s: %w", key.B58String(), ctx.Err())
	case c.tasks.ctx.Err() != nil:
		return errClosed
	case !answered:
		return noHubAnswered(len(hubs))
	}
	return nil
}

func noHubAnswered(hubs int) error {
	return fault.Unavailable.Errorf("none of the channel's %d providers answered; check the connection, and that this node is still a member", hubs)
}

func checkKeys(keys ...multihash.Multihash) error {
	for _, key := range keys {
		if len(key) > maxKeySize {
			return fault.Invalid.Errorf("a DHT key of %d bytes is over the limit of %d", len(key), maxKeySize)
		}
		if _, err := multihash.Cast(key); err != nil {
			return fault.Invalid.Errorf("DHT key %x is not a multihash: %w", []byte(key), err)
		}
	}
	return nil
}

// kadView is the host as the DHT sees it.
type kadView struct{ memberView }

func (v kadView) SetStreamHandler(id protocol.ID, fn network.StreamHandler) {
	v.memberView.SetStreamHandler(id, func(s network.Stream) { fn(&shortFrames{Stream: s, limit: maxRequest}) })
}

func (v kadView) Peerstore() peerstore.Peerstore { return memberStore{v.Host.Peerstore(), v.c} }

// memberStore keeps the DHT from telling the addresses of peers that the host
// knows from other channels.
type memberStore struct {
	peerstore.Peerstore
	c *Channel
}

func (s memberStore) Addrs(p peer.ID) []multiaddr.Multiaddr {
	if !s.c.roster.IsMember(p) {
		return nil
	}
	return slices.DeleteFunc(s.Peerstore.Addrs(p), isRelayed)
}

func (s memberStore) PeerInfo(p peer.ID) peer.AddrInfo {
	return peer.AddrInfo{ID: p, Addrs: s.Addrs(p)}
}

// FirstSupportedProtocol leaves it to the roster to say who serves the DHT,
// since peers do not list their channels' protocols.
func (memberStore) FirstSupportedProtocol(_ peer.ID, ids ...protocol.ID) (protocol.ID, error) {
	return ids[0], nil
}
