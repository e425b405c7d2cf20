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

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/p2p"
)

// The stream protocols, which docs/transfer.md specifies.
const (
	blocksProtocol = "blocks/1"
	uploadProtocol = "upload/1"
	locateProtocol = "locate/1"
	alertProtocol  = "alert/1"
	cacheProtocol  = "cache/1"
)

// Config is what a Service works with.
type Config struct {
	Store   *cas.Store
	Net     *p2p.Channel
	Ledger  *chain.Chain
	Account ed25519.PrivateKey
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
	server  *stream.Server
	log     *slog.Logger
	self    peer.ID
	account bond.Account
	channel string

	bans    *bans
	alerts  *alertLimits
	duties  *duties
	cache   *cache
	caching chan cid.Cid // shared objects that were asked for
	reports sync.Map     // the peers on whom a report is under way
	// uncovered is the largest share that the bond was last found not to cover.
	uncovered atomic.Pointer[cid.Cid]
}

// New returns a Service that answers peers once Run is called.
func New(c Config) *Service {
	s := &Service{
		store:   c.Store,
		net:     c.Net,
		ledger:  c.Ledger,
		key:     c.Account,
		sender:  plainSender{},
		log:     c.Log,
		self:    c.Net.Self(),
		account: bond.AccountOf(c.Account),
		channel: c.Ledger.ID().String(),
		bans:    newBans(),
		alerts:  newAlertLimits(),
		duties:  newDuties(),
		caching: make(chan cid.Cid, maxQueuedCaching),
		server:  stream.NewServer(c.Net, c.Log),
	}
	s.cache = s.newCache()
	if c.WrapSender != nil {
		s.sender = c.WrapSender(s.sender)
	}
	return s
}

// Run serves peers and does a provider's duties until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	s.server.Handle(blocksProtocol, s.handleBlocks)
	s.server.Handle(uploadProtocol, s.handleUpload)
	s.server.Handle(locateProtocol, s.handleLocate)
	s.server.Handle(alertProtocol, s.handleAlert)
	s.server.Handle(cacheProtocol, s.handleCache)
	s.server.Go(s.reconcile)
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

// otherProviders returns the nodes of the active providers, without this one.
func (s *Service) otherProviders() []peer.ID {
	active, err := s.ledger.View().Active()
	if err != nil {
		s.log.Error("cannot read the active providers", "err", err)
	}
	var nodes []peer.ID
	for _, m := range active {
		if m.Node != s.self {
			nodes = append(nodes, m.Node)
		}
	}
	return nodes
}
