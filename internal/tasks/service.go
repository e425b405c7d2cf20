package tasks

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"log/slog"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/bond/chain"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/p2p"
)

const (
	offerProtocol  = "task-offer/1"
	runProtocol    = "task-run/1"
	keepProtocol   = "task-keep/1"
	lookUpProtocol = "task-lookup/1"

	// envelope is room for all of a message but its arguments or result.
	envelope = 16 << 10
)

// Cache is a provider's part of the channel's cache.
type Cache interface {
	KeepCached(ctx context.Context, key string, data []byte) error
	Cached(ctx context.Context, key string) ([]byte, error)
}

// Config is what a Service works with.
type Config struct {
	Net     *p2p.Channel
	Ledger  *chain.Chain
	Cache   Cache
	Account ed25519.PrivateKey
	Log     *slog.Logger
}

// Service is one node's part in one channel's tasks.
type Service struct {
	Config
	self peer.ID
	desk Desk
	// Long runs have a server of their own, so that they leave a peer's
	// allowance of streams for the brief requests.
	runs, brief *stream.Server
	slots       slots
	advertising sync.Mutex // orders the making and withdrawing of adverts
}

// New returns a Service that answers peers once Run is called.
func New(c Config) *Service {
	return &Service{Config: c, self: c.Net.Self(), runs: stream.NewServer(c.Net, c.Log), brief: stream.NewServer(c.Net, c.Log)}
}

// Run serves peers until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	s.runs.Handle(runProtocol, s.handleRun)
	s.brief.Handle(offerProtocol, s.handleOffer)
	s.brief.Handle(keepProtocol, s.handleKeep)
	s.brief.Handle(lookUpProtocol, s.handleLookUp)
	for ctx.Err() == nil {
		changed := s.Ledger.Changed()
		if err := s.permits(s.self, bond.ProvideTasks); err != nil {
			s.desk.closeAll(err)
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	s.desk.closeAll(errStopped)
	s.runs.Wait(ctx)
	s.brief.Wait(ctx)
	return nil
}

// Offer serves functions to the channel until Close, or until this node loses
// the permission. On return they can be found, if any provider can be reached.
func (s *Service) Offer(ctx context.Context, functions []Function) (*Offer, error) {
	if err := s.Ledger.Permits(ctx, bond.ProvideTasks); err != nil {
		return nil, err
	}
	s.advertising.Lock()
	o, err := s.desk.offer(functions, func() { s.withdraw(functions) })
	s.advertising.Unlock()
	if err != nil {
		return nil, err
	}
	keys := make([]multihash.Multihash, len(functions))
	for i, f := range functions {
		keys[i] = f.advert()
	}
	if err := s.Net.Advertise(ctx, keys...); errors.Is(err, fault.Unavailable) && ctx.Err() == nil {
		s.Log.Warn("other members will find a function once a provider can be reached", "err", err)
	} else if err != nil {
		o.Close()
		return nil, err
	}
	return o, nil
}

func (s *Service) withdraw(functions []Function) {
	s.advertising.Lock()
	defer s.advertising.Unlock()
	for _, f := range functions {
		if _, _, still := s.desk.find(Function{ID: f.ID, Backend: f.Backend}); !still {
			_ = s.Net.Withdraw(f.advert()) // a record that stays costs askers one question
		}
	}
}

// advert is the function's key on the DHT.
func (f Function) advert() multihash.Multihash {
	sum := sha256.Sum256([]byte("surety/task/1\x00" + f.ID + "\x00" + f.Backend))
	return append([]byte{multihash.SHA2_256, sha256.Size}, sum[:]...)
}

func (s *Service) permits(node peer.ID, p bond.Permission) error {
	return s.Ledger.View().Permits(node, p)
}

// whilePermitted returns a context that ends, with the refusal as its cause,
// when node loses p. The error says that it lacks p already.
func (s *Service) whilePermitted(ctx context.Context, node peer.ID, p bond.Permission) (_ context.Context, stop func(), _ error) {
	if s.permits(node, p) != nil {
		s.Ledger.Sync(ctx) // the permission may be in the newest block
	}
	changed := s.Ledger.Changed()
	if err := s.permits(node, p); err != nil {
		return nil, nil, err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	var watching sync.WaitGroup
	watching.Go(func() {
		for {
			select {
			case <-changed:
			case <-ctx.Done():
				return
			}
			changed = s.Ledger.Changed()
			if err := s.permits(node, p); err != nil {
				cancel(err)
			}
		}
	})
	return ctx, func() {
		cancel(nil)
		watching.Wait()
	}, nil
}
