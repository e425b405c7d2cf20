package peering

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// maxSharers is how many uploads share one Commit. So many fit it with the longest file names.
	maxSharers = 2 * batchSize
	// slowCommit is how long uploads gather behind a Commit that is not final yet.
	slowCommit = time.Second
)

// errAlone sends an upload whose shared Commit was refused to get a verdict of its own.
var errAlone = errors.New("the shared commitment was refused")

// consignment is an object that has been committed to, and the parcel that has set out with it, if any.
type consignment struct {
	bond.Commitment
	parcel *parcel
}

// sharers are the uploads that wait for the next Commit to each bag. A bag is in
// the map while a task submits for it. The zero value is ready.
type sharers struct {
	mu      sync.Mutex
	waiting map[bond.BagID][]*sharer
}

type sharer struct {
	ctx  context.Context
	item bond.Item

	done   chan struct{} // closed once the rest is set
	result consignment
	err    error
}

// commit returns once a is final, with a consignment for each item. A lone object
// on the usual terms shares its transaction with those that wait when it is sent.
func (s *Service) commit(ctx context.Context, a bond.Commit) ([]consignment, error) {
	if len(a.Items) == 1 && a.Source == "" && a.Cap == 0 && a.Token == nil {
		if c, err := s.commitShared(ctx, a.Bag, a.Items[0]); !errors.Is(err, errAlone) {
			return []consignment{c}, err
		}
	}
	if err := s.ledger.Submit(ctx, s.key, a); err != nil {
		return nil, err
	}
	all, errs := s.consign(a)
	return all, cmp.Or(errs...)
}

// consign looks up each item of a final Commit, and sends the small ones off.
func (s *Service) consign(a bond.Commit) (all []consignment, errs []error) {
	view := s.ledger.View()
	me, err := view.Member(s.account)
	bag := cmp.Or(a.Bag, me.Bag)
	all, errs = make([]consignment, len(a.Items)), slices.Repeat([]error{err}, len(a.Items))
	if err != nil {
		return all, errs
	}
	for i, it := range a.Items {
		if all[i].Commitment, err = view.Commitment(bag, it.Object.CID); err != nil {
			errs[i] = fmt.Errorf("it was moved or removed during its upload: %w", err)
		}
	}
	s.sendParcels(view, bag, all)
	return all, errs
}

func (s *Service) commitShared(ctx context.Context, bag bond.BagID, it bond.Item) (consignment, error) {
	me := &sharer{ctx: ctx, item: it, done: make(chan struct{})}
	if s.sharers.join(bag, me) && !s.server.Go(func(life context.Context) { s.submitShared(life, bag) }) {
		for batch := s.sharers.take(bag); batch != nil; batch = s.sharers.take(bag) {
			failSharers(batch, errAlone)
		}
	}
	select {
	case <-me.done:
		return me.result, me.err
	case <-ctx.Done():
		return consignment{}, fault.Unavailable.Errorf("the ledger has not confirmed the change: %w; it may still take effect; see `surety status`", ctx.Err())
	}
}

// join reports whether the caller must start the bag's task.
func (all *sharers) join(bag bond.BagID, one *sharer) (first bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.waiting == nil {
		all.waiting = map[bond.BagID][]*sharer{}
	}
	others, running := all.waiting[bag]
	all.waiting[bag] = append(others, one)
	return !running
}

// take returns the next batch. After nil, the bag's task must end.
func (all *sharers) take(bag bond.BagID) []*sharer {
	all.mu.Lock()
	defer all.mu.Unlock()
	waiting := slices.DeleteFunc(all.waiting[bag], func(one *sharer) bool { return one.ctx.Err() != nil })
	if len(waiting) == 0 {
		delete(all.waiting, bag)
		return nil
	}
	n := min(len(waiting), maxSharers)
	all.waiting[bag] = slices.Clone(waiting[n:])
	return waiting[:n]
}

// submitShared sends one Commit after another, until no upload waits.
func (s *Service) submitShared(life context.Context, bag bond.BagID) {
	var submitting sync.WaitGroup
	defer submitting.Wait()
	for batch := s.sharers.take(bag); batch != nil; batch = s.sharers.take(bag) {
		done := make(chan struct{})
		submitting.Go(func() {
			defer close(done)
			s.submitBatch(life, bag, batch)
		})
		select {
		case <-done:
		case <-time.After(slowCommit):
		}
	}
}

func (s *Service) submitBatch(life context.Context, bag bond.BagID, batch []*sharer) {
	ctx, abandon := context.WithCancel(life)
	defer abandon()
	var left atomic.Int64
	a := bond.Commit{Bag: bag}
	for _, one := range batch {
		a.Items = append(a.Items, one.item)
		defer context.AfterFunc(one.ctx, func() {
			if left.Add(1) == int64(len(batch)) {
				abandon()
			}
		})()
	}
	if err := s.ledger.Submit(ctx, s.key, a); err != nil {
		if len(batch) > 1 && fault.Of(err) != fault.Unavailable {
			err = errAlone
		}
		failSharers(batch, err)
		return
	}
	all, errs := s.consign(a)
	for i, one := range batch {
		one.result, one.err = all[i], errs[i]
		close(one.done)
	}
}

func failSharers(batch []*sharer, err error) {
	for _, one := range batch {
		one.err = err
		close(one.done)
	}
}
