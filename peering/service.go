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
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/p2p"
)

// The stream protocols, which docs/transfer.md specifies.
const (
	blocksProtocol = "blocks/1"
	uploadProtocol = "upload/1"
	locateProtocol = "locate/1"
	alertProtocol  = "alert/1"
)

// maxStreamsPerPeer bounds the requests that one peer has open at this node.
// Each costs at most one block of memory, or one download's look-ahead.
const maxStreamsPerPeer = 128

// Config is what a Service works with.
type Config struct {
	Store   *cas.Store
	Net     *p2p.Channel
	Ledger  *chain.Chain
	Account ed25519.PrivateKey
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
	log     *slog.Logger
	self    peer.ID
	account bond.Account
	channel string

	bans    *bans
	alerts  *alertLimits
	duties  *duties
	reports sync.Map // the peers on whom a report is under way
	// uncovered is the largest share that the bond was last found not to cover.
	uncovered atomic.Pointer[cid.Cid]

	// life ends when Run does, and with it every handler and background task.
	life    context.Context
	stop    context.CancelFunc
	mu      sync.Mutex
	tasks   sync.WaitGroup
	streams map[peer.ID]int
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
		streams: map[peer.ID]int{},
	}
	if c.WrapSender != nil {
		s.sender = c.WrapSender(s.sender)
	}
	s.life, s.stop = context.WithCancel(context.Background())
	return s
}

// Run serves peers and does a provider's duties until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	s.handle(blocksProtocol, s.handleBlocks)
	s.handle(uploadProtocol, s.handleUpload)
	s.handle(locateProtocol, s.handleLocate)
	s.handle(alertProtocol, s.handleAlert)
	s.spawn(s.reconcile)
	s.spawn(s.keepAdvertised)
	<-ctx.Done()
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.tasks.Wait()
	return nil
}

// spawn runs task in the background, and reports false if Run has ended.
func (s *Service) spawn(task func(context.Context)) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.life.Err() != nil {
		return false
	}
	s.tasks.Go(func() { task(s.life) })
	return true
}

// handle serves a protocol. The stream is closed when the handler succeeds,
// and reset when it fails or Run ends.
func (s *Service) handle(protocol string, handler func(context.Context, *conn) error) {
	s.net.Handle(protocol, func(stream network.Stream) {
		c := newConn(stream)
		started := s.spawn(func(ctx context.Context) {
			defer s.countStreams(c.peer, -1)
			if s.countStreams(c.peer, +1) > maxStreamsPerPeer {
				c.reset()
				return
			}
			defer context.AfterFunc(ctx, c.reset)()
			if err := handler(ctx, c); err != nil {
				s.log.Debug("request failed", "protocol", protocol, "peer", c.peer, "err", err)
				c.reset()
				return
			}
			c.close()
		})
		if !started {
			c.reset()
		}
	})
}

func (s *Service) countStreams(p peer.ID, delta int) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.streams[p] + delta
	if s.streams[p] = n; n == 0 {
		delete(s.streams, p)
	}
	return n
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
