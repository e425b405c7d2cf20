// Package peering moves content between the nodes of one channel. It decides
// who may be a source, uploads to the holders of a bag, keeps a provider's
// store in step with the ledger, and reports peers that send bad bytes.
package peering

import (
	"context"
	"crypto/ed25519"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/meter"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/p2p"
)

// The stream protocols, which docs/transfer.md specifies.
const (
	blocksProtocol  = "blocks/1"
	uploadProtocol  = "upload/1"
	parcelProtocol  = "parcel/1"
	locateProtocol  = "locate/1"
	alertProtocol   = "alert/1"
	cacheProtocol   = "cache/1"
	confirmProtocol = "confirm/1"
	inquiryProtocol = "inquiry/1"
)

// Config is what a Service works with.
type Config struct {
	Store   *cas.Store
	Net     *p2p.Channel
	Ledger  *chain.Chain
	Account ed25519.PrivateKey
	Meter   *meter.Meter
	// Dir is a folder for what the service remembers across restarts.
	Dir string
	// WrapSender, if set, stands between the store and the wire. Simulations
	// use it to make a node misbehave.
	WrapSender func(Sender) Sender
	Log        *slog.Logger
}

// Service is one node's part in one channel's traffic.
type Service struct {
	store   *cas.Store
	net     *p2p.Channel
	ledger  *chain.Chain
	key     ed25519.PrivateKey
	sender  Sender
	meter   *meter.Meter
	life    context.Context // of Bitswap's waits for bandwidth
	stop    context.CancelFunc
	server  *stream.Server
	log     *slog.Logger
	self    peer.ID
	account bond.Account
	channel string
	dir     string

	readers  readers
	bans     *bans
	stalls   stalls
	alerts   *alertLimits
	duties   *duties
	jobs     jobs
	say      statements
	receipts receipts
	arrivals arrivals
	sharers  sharers
	lists    *blacklists
	room     room
	removals chan struct{} // tells freeRemoved of new ones
	pushes   pushBudgets
	cache    *cache
	caching  chan cid.Cid // shared objects that were asked for
	reports  sync.Map     // the charges whose transactions are under way
	visits   sync.Map     // a semaphore for each IPFS peer that was dialled
	vouched  sync.Map     // suspended providers that have passed this node's audits, with their strikes
	// wanted is what was lately uploaded to this node, or asked for by its user.
	// committed is what the ledger has lately announced.
	wanted, committed fresh
	// lookAgain asks for a pass once the removals are done.
	lookAgain atomic.Bool
	// uncovered is the largest share that the bond was last found not to cover.
	uncovered atomic.Pointer[cid.Cid]
}

// New returns a Service that answers peers once Run is called.
func New(c Config) *Service {
	s := &Service{
		store:    c.Store,
		net:      c.Net,
		ledger:   c.Ledger,
		dir:      c.Dir,
		key:      c.Account,
		sender:   plainSender{},
		meter:    c.Meter,
		log:      c.Log,
		self:     c.Net.Self(),
		account:  bond.AccountOf(c.Account),
		channel:  c.Ledger.ID().String(),
		bans:     newBans(),
		stalls:   stalls{last: map[peer.ID]time.Time{}},
		alerts:   newAlertLimits(),
		duties:   newDuties(),
		receipts: newReceipts(),
		jobs:     jobs{active: map[cid.Cid]*job{}},
		room:     room{unstored: map[bond.Serial]unstored{}},
		removals: make(chan struct{}, 1),
		pushes:   newPushBudgets(),
		caching:  make(chan cid.Cid, maxQueuedCaching),
		server:   stream.NewServer(c.Net, c.Log),
	}
	s.cache, s.say, s.lists = s.newCache(), s.newStatements(), s.newBlacklists()
	if c.WrapSender != nil {
		s.sender = c.WrapSender(s.sender)
	}
	s.life, s.stop = context.WithCancel(context.Background())
	s.wanted, s.committed = newFresh(), newFresh()
	return s
}

// Run serves peers and does a provider's duties until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	context.AfterFunc(ctx, s.stop)
	s.server.Handle(blocksProtocol, s.handleBlocks)
	s.server.Handle(uploadProtocol, s.handleUpload)
	s.server.Handle(parcelProtocol, s.handleParcel)
	s.server.Handle(locateProtocol, s.handleLocate)
	s.server.Handle(alertProtocol, s.handleAlert)
	s.server.Handle(cacheProtocol, s.handleCache)
	s.server.Handle(inquiryProtocol, s.handleInquiry)
	s.server.Handle(confirmProtocol, s.handleConfirm)
	s.server.Go(s.watchLiveness)
	s.server.Go(s.auditOthers)
	s.server.Go(s.reconcile)
	s.server.Go(s.heedBlacklists)
	s.server.Go(s.declareRoom)
	s.server.Go(s.sweepArrivals)
	s.server.Go(s.say.uploaded.sender(s))
	s.server.Go(s.say.copied.sender(s))
	s.server.Go(s.say.damaged.sender(s))
	s.server.Go(s.say.spare.sender(s))
	s.server.Go(s.trimCache)
	s.server.Go(s.cacheShared)
	s.server.Go(s.keepAdvertised)
	s.server.Wait(ctx)
	return nil
}

// hold is this channel's hold of the given reason.
func (s *Service) hold(reason cas.Reason, label string) cas.Hold {
	return cas.Hold{Channel: s.channel, Reason: reason, Label: label}
}

// holds reports whether this channel keeps h for one of the reasons, or for
// any reason if none is given.
func (s *Service) holds(h cas.Held, reasons ...cas.Reason) bool {
	return slices.ContainsFunc(h.Holds, func(h cas.Hold) bool {
		return h.Channel == s.channel && (len(reasons) == 0 || slices.Contains(reasons, h.Reason))
	})
}

// providers returns the nodes of the active providers.
func (s *Service) providers() (nodes []peer.ID) {
	active, err := s.ledger.View().Active()
	if err != nil {
		s.log.Error("cannot read the active providers", "err", err)
	}
	for _, m := range active {
		nodes = append(nodes, m.Node)
	}
	return nodes
}

func (s *Service) otherProviders() []peer.ID {
	return slices.DeleteFunc(s.providers(), func(p peer.ID) bool { return p == s.self })
}
