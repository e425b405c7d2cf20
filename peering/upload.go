package peering

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// safeCopies is how many holders must have an upload before it returns.
	safeCopies = 2
	// Each push takes its size, within these bounds, from a pushBudget: a node
	// pushes 48 small objects at once, and three large ones.
	leastPush  = 2 << 20
	mostPush   = 32 << 20
	pushBudget = 3 * mostPush
	// acceptWait is how long an upload waits, with no news, for acceptances.
	acceptWait = 30 * time.Second
)

// pushBudgets are two, so that what has up to leastPush bytes never queues behind a long upload.
type pushBudgets struct{ small, large *semaphore.Weighted }

func newPushBudgets() pushBudgets {
	return pushBudgets{semaphore.NewWeighted(pushBudget), semaphore.NewWeighted(pushBudget)}
}

// take waits for the turn of an object of that size.
func (b pushBudgets) take(ctx context.Context, size int64) (release func(), _ error) {
	budget, weight := b.large, min(size, mostPush)
	if size <= leastPush {
		budget, weight = b.small, leastPush
	}
	return func() { budget.Release(weight) }, budget.Acquire(ctx, weight)
}

// UploadProgress hears how many bytes the nth copy has, counting from 1.
type UploadProgress func(nth int, done, total int64)

// Upload commits to objects that the store holds on this channel, or that the
// holders are to fetch from the commitment's Source, all or none. For each it returns the holders
// that have it on disk: two or more, or one if no other could be reached. The
// rest copy it in their own time.
func (s *Service) Upload(ctx context.Context, commit bond.Commit, progress UploadProgress) ([][]peer.ID, error) {
	if err := s.CheckCommit(ctx, commit); err != nil {
		return nil, err
	}
	consigned, err := s.commit(ctx, commit)
	if err != nil {
		return nil, err
	}
	return s.deliver(ctx, commit.Source, consigned, progress)
}

// Send is Upload for an object that has been committed to, by the node that is its upload key.
func (s *Service) Send(ctx context.Context, c bond.Commitment, progress UploadProgress) ([]peer.ID, error) {
	holders, err := s.deliver(ctx, "", []consignment{{Commitment: c}}, progress)
	if err != nil {
		return nil, err
	}
	return holders[0], nil
}

// deliver returns the holders of each object. It pushes those that no parcel brings to enough of them.
func (s *Service) deliver(ctx context.Context, from peer.ID, consigned []consignment, progress UploadProgress) ([][]peer.ID, error) {
	all, holders := make([]bond.Commitment, len(consigned)), make([][]peer.ID, len(consigned))
	for i, c := range consigned {
		all[i] = c.Commitment
	}
	meter := newUploadMeter(all, progress)
	g, pushing := errgroup.WithContext(ctx)
	renewing, stop := context.WithCancel(ctx)
	var renewal sync.WaitGroup
	defer renewal.Wait()
	defer stop()
	renewal.Go(func() { s.keepPending(renewing, cmp.Or(from, s.self), all) })
	start := func(i int) error {
		release, err := s.pushes.take(pushing, all[i].Object.DAGSize)
		if err != nil {
			return err
		}
		g.Go(func() (err error) {
			defer release()
			if from == "" {
				s.advertiseLater(all[i].Object)
			}
			holders[i], err = s.pushCopies(pushing, all[i], from, meter.of(1, i), meter.of(2, i))
			return err
		})
		return nil
	}
	follow := func(i int) (err error) {
		if holders[i], err = s.awaitParcel(pushing, consigned[i]); err != nil {
			return err
		} else if holders[i] == nil {
			return start(i)
		}
		s.advertiseLater(all[i].Object)
		meter.of(1, i)(all[i].Object.Size)
		meter.of(2, i)(all[i].Object.Size)
		return nil
	}
	lane := func(parcelled bool, step func(int) error) error {
		for i, c := range consigned {
			if (c.parcel != nil) != parcelled {
				continue
			}
			if err := step(i); err != nil {
				return err
			}
		}
		return nil
	}
	g.Go(func() error { return lane(true, follow) })
	g.Go(func() error { return lane(false, start) })
	if err := cmp.Or(g.Wait(), ctx.Err()); err != nil {
		return nil, err
	}
	return holders, s.awaitAcceptance(ctx, all, holders)
}

// keepPending keeps a long upload from expiring.
func (s *Service) keepPending(ctx context.Context, uploader peer.ID, all []bond.Commitment) {
	for {
		channel, err := s.ledger.View().Channel()
		if err != nil || !stream.Sleep(ctx, channel.Settings.UploadExpiry/3) {
			return
		}
		renewal := bond.ResetUpload{Uploader: uploader}
		for _, c := range all {
			if c, _ := s.ledger.View().BySerial(c.Serial); c.Uploader == uploader {
				renewal.Serials = append(renewal.Serials, c.Serial)
			}
		}
		if len(renewal.Serials) > 0 {
			_ = s.ledger.Submit(ctx, s.key, renewal) // if it does expire, the holders say so
		}
	}
}

// awaitAcceptance returns once the ledger names the holders. One is enough if
// the others are slow to say so: only an object that is pending can expire.
func (s *Service) awaitAcceptance(ctx context.Context, all []bond.Commitment, holders [][]peer.ID) error {
	news := time.Now()
	for i := 0; i < len(all); {
		changed, view := s.ledger.Changed(), s.ledger.View()
		c, err := view.BySerial(all[i].Serial)
		if errors.Is(err, fault.NotFound) { // merged with its twin from another bag?
			c, err = view.Commitment(all[i].Bag, all[i].Object.CID)
		}
		if errors.Is(err, fault.NotFound) {
			return fault.Unavailable.Errorf("%s was removed during its upload\nput it again", all[i].Object.CID)
		} else if err != nil {
			return err
		}
		switch {
		case len(c.Accepted) >= len(holders[i]):
			i, news = i+1, time.Now()
			continue
		case len(c.Accepted) > 0 && time.Since(news) > ledgerLag:
			i++
			continue
		case time.Since(news) > acceptWait:
			return fault.Unavailable.Errorf("%s is on a holder's disk, but the ledger has not recorded that\nsee `surety status`, and put it again", c.Object.CID)
		}
		select {
		case <-changed:
		case <-time.After(retryEvery):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// uploadMeter adds up the progress of each copy over all objects.
type uploadMeter struct {
	report UploadProgress
	sizes  []int64
	total  int64

	mu   sync.Mutex
	have [safeCopies][]int64
	sums [safeCopies]int64
}

func newUploadMeter(all []bond.Commitment, report UploadProgress) *uploadMeter {
	m := &uploadMeter{report: report}
	for _, c := range all {
		m.sizes, m.total = append(m.sizes, c.Object.Size), m.total+c.Object.Size
	}
	for i := range m.have {
		m.have[i] = make([]int64, len(all))
	}
	return m
}

// of returns who hears of the nth copy of one object. With several objects, the
// second copies are shown once the first are done.
func (m *uploadMeter) of(nth, object int) func(int64) {
	return func(done int64) {
		m.mu.Lock()
		defer m.mu.Unlock()
		have, sum := &m.have[nth-1][object], &m.sums[nth-1]
		more := max(min(done, m.sizes[object])-*have, 0)
		*have, *sum = *have+more, *sum+more
		if nth == 1 || m.sums[0] == m.total {
			m.report(nth, *sum, m.total)
		}
	}
}
