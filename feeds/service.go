package feeds

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/p2p"
)

const (
	// ledgerLag is how long a node waits for a block that a peer has already.
	ledgerLag = 3 * time.Second
	// An append and a read wait so long for new holders to catch up, when they
	// are needed for a majority.
	appendPatience, readPatience = 30 * time.Second, 10 * time.Second
	newHolderPoll                = 50 * time.Millisecond
	// confirmPatience is how long a read waits for a majority to have what it gave.
	confirmPatience = 3 * time.Second
)

// Config is what a Service works with.
type Config struct {
	Store   *Store
	Net     *p2p.Channel
	Ledger  *chain.Chain
	Account ed25519.PrivateKey
	Log     *slog.Logger
}

// Service is one node's part in one channel's feeds.
type Service struct {
	store   *Store
	net     *p2p.Channel
	ledger  *chain.Chain
	account ed25519.PrivateKey
	log     *slog.Logger
	self    peer.ID
	scope   scope
	server  *stream.Server
	watches *stream.Server // apart, so that followers cannot crowd out requests

	peers      peers
	queues     queues
	pushing    sync.Map // the laggards that are being brought up to date
	published  sync.Map // for each ID, its last publication
	checked    sync.Map // the Refs that were appended to since the start
	advertised sync.Map // IDs
	bags       bags
	allowance  allowance
	histories  sync.Mutex // Pebble shows a write before it is synced
}

// New returns a Service that answers peers once Run is called.
func New(c Config) *Service {
	return &Service{
		store: c.Store, net: c.Net, ledger: c.Ledger, account: c.Account, log: c.Log,
		self: c.Net.Self(), scope: scope(c.Ledger.ID()),
		server: stream.NewServer(c.Net, c.Log), watches: stream.NewServer(c.Net, c.Log),
		peers:     peers{silent: map[peer.ID]bool{}, open: map[peer.ID]int{}},
		allowance: allowance{limit: maxBagBytes, used: map[bond.BagID]usage{}},
		queues:    queues{waiting: map[Ref][]*appending{}},
		bags:      bags{turns: make(chan struct{}, bagsAtOnce), wakes: map[bond.BagID]chan struct{}{}},
	}
}

// Run serves peers and does a holder's duties until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	s.handle(headProtocol, s.serveHead)
	s.handle(getProtocol, s.serveGet)
	s.handle(pushProtocol, s.servePush)
	s.handle(listProtocol, s.serveList)
	s.handle(termsProtocol, s.serveTerms)
	s.watches.Handle(watchProtocol, s.serveWatch)
	s.server.Go(s.trackBags)
	s.server.Go(s.advertiseAll)
	s.server.Wait(ctx)
	s.watches.Wait(ctx)
	return nil
}

func holdersOf(view bond.View, id ID) ([]peer.ID, error) {
	feed, err := view.Feed(id)
	if errors.Is(err, fault.NotFound) {
		return nil, fault.NotFound.Errorf("%s is not known on this channel\ncheck the URI; a feed gets there with its writer's `surety feed create` or `surety feed append`", id.URI())
	} else if err != nil {
		return nil, err
	}
	bag, err := view.Bag(feed.Bag)
	return bag.Holders, err
}

// Holds reports whether node is a holder of the feed.
func Holds(view bond.View, node peer.ID, id ID) bool {
	holders, _ := holdersOf(view, id)
	return slices.Contains(holders, node)
}

func majority(holders []peer.ID) int { return len(holders)/2 + 1 }

// holdersFor returns a feed's holders if node has the permission.
func (s *Service) holdersFor(node peer.ID, need bond.Permission, id ID) ([]peer.ID, error) {
	view := s.ledger.View()
	if err := view.Permits(node, need); err != nil {
		return nil, err
	}
	return holdersOf(view, id)
}

// locate is holdersFor this node. Before it takes no for an answer, it makes
// sure that its ledger is not just a moment behind the providers'.
func (s *Service) locate(ctx context.Context, need bond.Permission, id ID) ([]peer.ID, error) {
	holders, err := s.holdersFor(s.self, need, id)
	if err == nil {
		return holders, nil
	}
	s.ledger.Sync(ctx)
	if holders, err = s.holdersFor(s.self, need, id); !errors.Is(err, fault.NotFound) {
		return holders, err
	}
	heard := func(a answer) bool { return a.Height > 0 }
	answers := s.survey(ctx, s.providers(), query{Ref: Ref{Feed: id}}, 1, heard)
	behind := s.awaitHeight(ctx, highest(answers))
	holders, err = s.holdersFor(s.self, need, id)
	if errors.Is(err, fault.NotFound) && (behind != nil || count(answers, heard) == 0) {
		return nil, fault.Unavailable.Errorf("%s is not on this node's copy of the ledger, which cannot be brought up to date now\nsee `surety status`", id.URI())
	}
	return holders, err
}

// quorum surveys a feed's holders. While too few of them are ready because the
// bag is moving, it asks again, for up to patience.
func (s *Service) quorum(ctx context.Context, q query, patience time.Duration) (holders []peer.ID, answers []answer, err error) {
	for deadline := time.Now().Add(patience); ; {
		if holders, err = holdersOf(s.ledger.View(), q.Ref.Feed); err != nil {
			return nil, nil, err
		}
		need := majority(holders)
		answers = s.survey(ctx, holders, q, need, answer.ready)
		if count(answers, answer.ready) >= need || time.Now().After(deadline) {
			return holders, answers, nil
		}
		_ = s.awaitHeight(ctx, highest(answers)) // then the last known state decides
		now, _ := holdersOf(s.ledger.View(), q.Ref.Feed)
		if sameNodes(now, holders) && (count(answers, answer.ok) < need || !stream.Sleep(ctx, newHolderPoll)) {
			return holders, answers, nil
		}
	}
}

func (s *Service) awaitHeight(ctx context.Context, height bond.Height) error {
	ctx, cancel := context.WithTimeout(ctx, ledgerLag)
	defer cancel()
	return s.ledger.WaitHeight(ctx, height)
}

func (s *Service) providers() (nodes []peer.ID) {
	active, _ := s.ledger.View().Active() // a failing disk stops the ledger, with its reason
	for _, m := range active {
		nodes = append(nodes, m.Node)
	}
	return nodes
}

func dhtKey(id ID) multihash.Multihash {
	sum := sha256.Sum256(append([]byte("surety/feed/1\x00"), id[:]...))
	return append(multihash.Multihash{multihash.SHA2_256, sha256.Size}, sum[:]...)
}

// advertise tells the DHT, in the background, that this node has entries of a feed.
func (s *Service) advertise(id ID) {
	if _, done := s.advertised.Load(id); done || !s.provides(s.self) {
		return
	}
	s.advertised.Store(id, true)
	s.server.Go(func(ctx context.Context) {
		if err := s.net.Advertise(ctx, dhtKey(id)); err != nil {
			s.log.Debug("cannot advertise a feed yet", "feed", id, "err", err)
		}
	})
}

func (s *Service) advertiseAll(context.Context) {
	var keys []multihash.Multihash
	ids, err := s.store.feeds(s.scope)
	for _, id := range ids {
		keys = append(keys, dhtKey(id))
	}
	if len(keys) > 0 && s.provides(s.self) {
		err = errors.Join(err, s.net.AdvertiseLater(keys...))
	}
	if err != nil {
		s.log.Warn("cannot advertise feeds", "err", err)
	}
}

// advertisers returns some members that advertise a feed, other than the known ones.
func (s *Service) advertisers(ctx context.Context, id ID, known []peer.ID) (found []peer.ID) {
	const most = 16
	_ = s.net.Find(ctx, dhtKey(id), func(p peer.ID) { // with no hub there are none
		if len(found) < most && !slices.Contains(known, p) {
			found = append(found, p)
		}
	})
	return found
}
