package peering

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

// alertTries is how often a victim tries each provider, with the pause
// doubling from a second: about four minutes in all.
const alertTries = 8

// alert tells a provider where to look. It is hearsay, and never repeated.
type alert struct {
	Accused peer.ID `cbor:"1,keyasint"`
	Root    cid.Cid `cbor:"2,keyasint"`
	Block   cid.Cid `cbor:"3,keyasint"`
	Parent  []byte  `cbor:"4,keyasint,omitempty"` // the CID that links to Block
}

// accuse is what a victim does about a block that failed its hash: it bans
// the sender, reports it if it can, and alerts the providers.
func (s *Service) accuse(a alert) {
	_, known := s.bans.reason(a.Accused)
	s.convict(a)
	if known {
		return
	}
	for _, p := range s.otherProviders() {
		if p != a.Accused {
			s.server.Go(func(ctx context.Context) { s.sendAlert(ctx, p, a) })
		}
	}
}

// convict bans a peer whose bad bytes this node saw itself, and reports it.
func (s *Service) convict(a alert) {
	s.log.Warn("a peer sent bad bytes", "peer", a.Accused, "root", a.Root, "block", a.Block)
	s.bans.add(a.Accused, "it sent bad bytes")
	if !s.mayReport(a.Accused) {
		return
	}
	s.once(charge{a.Accused, bond.BadBytes}, func(ctx context.Context) {
		for s.mayReport(a.Accused) {
			err := s.ledger.Submit(ctx, s.key, bond.Report{Accused: a.Accused, Kind: bond.BadBytes, Root: a.Root, Block: a.Block})
			if !errors.Is(err, fault.Unavailable) || !stream.Sleep(ctx, time.Second) {
				s.log.Debug("reported bad bytes", "peer", a.Accused, "err", err)
				return
			}
		}
	})
}

// charge is what a report says.
type charge struct {
	accused peer.ID
	kind    bond.ReportKind
}

// once runs submit in the background, unless it is running for this charge.
func (s *Service) once(c charge, submit func(context.Context)) {
	if _, underWay := s.reports.LoadOrStore(c, true); !underWay {
		s.server.Go(func(ctx context.Context) {
			defer s.reports.Delete(c)
			submit(ctx)
		})
	}
}

// maintain files a report on an active provider while it holds, and retracts it
// when it does not. A failure is made good by the next call.
func (s *Service) maintain(r bond.Report, holds bool) {
	view := s.ledger.View()
	them, err := view.MemberByNode(r.Accused)
	open, failed := view.Reports(them.Account, r.Kind)
	if err != nil || failed != nil || them.State != bond.StateActive || s.among(open) == holds {
		return
	}
	var action bond.Action = r
	if !holds {
		action = bond.Retract{Accused: them.Account, Kind: r.Kind}
	}
	s.once(charge{r.Accused, r.Kind}, func(ctx context.Context) {
		if err := s.ledger.Submit(ctx, s.key, action); err == nil && holds {
			s.log.Warn("reported a provider", "provider", r.Accused, "for", r.Kind)
		}
	})
}

func (s *Service) among(reports []bond.OpenReport) bool {
	return slices.ContainsFunc(reports, func(r bond.OpenReport) bool { return r.Reporter == s.account })
}

// answerable returns the member whose node or IPFS peer p is.
func answerable(view bond.View, p peer.ID) (bond.Member, error) {
	if m, err := view.MemberByNode(p); err == nil {
		return m, nil
	}
	return registrant(view, p)
}

// mayReport tells whether a report by this node on accused would count.
func (s *Service) mayReport(accused peer.ID) bool {
	view := s.ledger.View()
	if me, err := view.MemberByNode(s.self); err != nil || me.State != bond.StateActive || accused == s.self {
		return false
	}
	them, err := answerable(view, accused)
	if err != nil {
		return true // it may have been a member's node: the ledger knows
	}
	open, err := view.Reports(them.Account, bond.BadBytes)
	return err == nil && them.Account != s.account && (them.Bond > 0 || them.Unbonding > 0 || them.State == bond.StateActive) && !s.among(open)
}

func (s *Service) sendAlert(ctx context.Context, to peer.ID, a alert) {
	for i := range alertTries {
		reply, err := stream.Ask[fault.Wire](ctx, s.net, to, alertProtocol, a)
		if err == nil && reply.Err() == nil || !stream.Sleep(ctx, time.Second<<i) {
			return
		}
	}
	s.log.Warn("could not alert a provider", "provider", to, "accused", a.Accused)
}
