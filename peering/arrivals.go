package peering

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

// sweepArrivalsEvery is how soon a partial upload follows its commitment.
const sweepArrivalsEvery = time.Second

// arrivals are the uploads that come in Parts. The zero value is ready.
type arrivals struct {
	mu   sync.Mutex
	open map[bond.Serial]*arrival
}

// arrival is one such upload.
type arrival struct {
	*cas.Upload
	turn chan struct{} // guards Upload, inherited and excused
	// inherited is set while it has bytes from an earlier run of the node.
	inherited bool
	// excused is the last token with which it has been asked for again, after a mismatch.
	excused bond.Token
	// latest is the last Part that came, until that leaves. The lock of arrivals guards it.
	latest *Part
}

func (a *arrival) drop() error {
	err := a.Drop()
	a.inherited = a.inherited && err != nil
	return err
}

// enterArrival displaces any Part of the same upload, and waits until that has
// left. It returns nil if ctx ends first, or p is displaced in its turn.
func (s *Service) enterArrival(ctx context.Context, p Part) (_ *arrival, leave func()) {
	all, serial := &s.arrivals, p.Commitment.Serial
	all.mu.Lock()
	a := all.open[serial]
	if a == nil {
		a = &arrival{Upload: s.store.Upload(s.channel, uint64(serial)), turn: make(chan struct{}, 1)}
		a.inherited = a.Size(p.CAR) > 0
		if all.open == nil {
			all.open = map[bond.Serial]*arrival{}
		}
		all.open[serial] = a
	} else if a.latest != nil {
		a.latest.Displace()
	}
	a.latest = &p
	all.mu.Unlock()

	withdraw := func() {
		all.mu.Lock()
		defer all.mu.Unlock()
		if a.latest == &p {
			a.latest = nil
		}
	}
	select {
	case a.turn <- struct{}{}:
	case <-ctx.Done():
		withdraw()
		return nil, nil
	}
	all.mu.Lock()
	defer all.mu.Unlock()
	if a.latest != &p {
		<-a.turn
		return nil, nil
	}
	return a, func() {
		<-a.turn
		withdraw()
	}
}

// sweepArrivals drops each partial upload whose commitment is gone, accepted, or declined by this node.
func (s *Service) sweepArrivals(ctx context.Context) {
	for s.ledger.WaitCaughtUp(ctx) {
		s.arrivals.mu.Lock()
		serials := slices.Collect(maps.Keys(s.arrivals.open))
		s.arrivals.mu.Unlock()
		for _, n := range s.store.Uploads(s.channel) {
			serials = append(serials, bond.Serial(n))
		}
		changed, view := s.ledger.Changed(), s.ledger.View()
		for _, n := range serials {
			c, err := view.BySerial(n)
			unwanted := errors.Is(err, fault.NotFound) || err == nil && (!c.Pending() || slices.Contains(c.Declined, s.self))
			if unwanted && !s.dropArrival(n) {
				changed = nil
			}
		}
		if !stream.Sleep(ctx, sweepArrivalsEvery) {
			return
		} else if changed != nil {
			select {
			case <-changed:
			case <-ctx.Done():
				return
			}
		}
	}
}

// dropArrival reports false if the upload is in use, or cannot be removed now.
func (s *Service) dropArrival(n bond.Serial) bool {
	s.arrivals.mu.Lock()
	defer s.arrivals.mu.Unlock()
	if a := s.arrivals.open[n]; a != nil && (a.latest != nil || len(a.turn) > 0) {
		return false
	}
	delete(s.arrivals.open, n)
	err := s.store.Upload(s.channel, uint64(n)).Drop()
	if err != nil {
		s.log.Debug("cannot drop a partial upload", "commitment", n, "err", err)
	}
	return err == nil
}
