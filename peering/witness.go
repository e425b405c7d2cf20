package peering

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// One accuser gets alertBurst probes at once, then one each alertEvery.
	alertBurst = 8
	alertEvery = 30 * time.Second
	// maxProbeDelay spreads the witnesses' requests, so that the accused cannot
	// tell them by their timing.
	maxProbeDelay = 3 * time.Second
	// probeBlocks is how many neighbouring blocks a probe asks for.
	probeBlocks = 4
	// probeTries is how often a witness tries an accused that does not answer,
	// with the pause doubling from the delay.
	probeTries = 6
)

type alertLimits struct {
	mu        sync.Mutex
	byAccuser map[peer.ID]*rate.Limiter // members only, so bounded
}

func newAlertLimits() *alertLimits { return &alertLimits{byAccuser: map[peer.ID]*rate.Limiter{}} }

func (l *alertLimits) allow(accuser peer.ID) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byAccuser[accuser] == nil {
		l.byAccuser[accuser] = rate.NewLimiter(rate.Every(alertEvery), alertBurst)
	}
	return l.byAccuser[accuser].Allow()
}

func (s *Service) handleAlert(_ context.Context, c *stream.Conn) error {
	a, err := stream.Receive[alert](c)
	if err != nil {
		return err
	}
	if !s.alerts.allow(c.Peer) {
		return stream.Send(c, fault.ToWire(fault.Refused.Errorf("too many alerts from this node")))
	}
	s.server.Go(func(ctx context.Context) { s.witness(ctx, a) })
	return stream.Send(c, fault.Wire{})
}

// witness asks the accused for the block, and reports only what it sees.
func (s *Service) witness(ctx context.Context, a alert) {
	for i := range probeTries {
		if !stream.Sleep(ctx, rand.N(maxProbeDelay<<i)) || !s.mayReport(a.Accused) {
			return
		}
		_, err := s.ledger.View().MemberByNode(a.Accused)
		if _, answered := s.answeredFor(a.Accused); err != nil && !answered {
			return // an alert cannot make this node dial a stranger, or a mere reader
		}
		block, err := s.probe(ctx, a)
		if errors.Is(err, fault.Corrupt) {
			s.convict(alert{Accused: a.Accused, Root: a.Root, Block: block})
		}
		if !errors.Is(err, fault.Unavailable) {
			s.log.Debug("probed an accused peer", "peer", a.Accused, "err", err)
			return
		}
	}
}

// probe reads a short range around the block, as any range read would: the
// parent, then some of its children in order. On an error it returns the
// block that it was waiting for.
func (s *Service) probe(ctx context.Context, a alert) (cid.Cid, error) {
	c, err := s.dial(ctx, source{peer: a.Accused, root: a.Root})
	if err != nil {
		return cid.Undef, err
	}
	defer c.Close()
	ids := []cid.Cid{a.Block}
	if parent, err := cid.Cast(a.Parent); err == nil {
		if err := c.Ask(parent); err != nil {
			return parent, err
		}
		block, err := c.Receive(parent)
		if err == nil {
			links, _ := block.Links() // without them, the block is asked for alone
			ids = around(links, a.Block)
		} else if !errors.Is(err, fault.NotFound) && listed(err) == nil {
			return parent, err
		}
	}
	if err := c.Ask(ids...); err != nil {
		return cid.Undef, err
	}
	for _, id := range ids {
		if _, err := c.Receive(id); err != nil && !errors.Is(err, fault.NotFound) && listed(err) == nil {
			return id, err
		}
	}
	return cid.Undef, nil
}

// around returns a run of links with id at a random place in it.
func around(links []cas.Want, id cid.Cid) []cid.Cid {
	at := slices.IndexFunc(links, func(w cas.Want) bool { return w.CID == id })
	if at < 0 {
		return []cid.Cid{id}
	}
	first := max(0, at-rand.N(probeBlocks))
	var ids []cid.Cid
	for _, w := range links[first:min(len(links), first+probeBlocks)] {
		ids = append(ids, w.CID)
	}
	return ids
}
