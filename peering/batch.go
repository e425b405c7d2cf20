package peering

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// batchSize keeps a block that has one batch from each holder short.
	batchSize = 200
	// maxBatched is how many additions wait before those who add more must wait too.
	maxBatched = 4 * batchSize
	// After a batch of busyBatch additions, more are likely to come. The next one waits
	// for them a moment, since a block costs every node much the same however full it is.
	busyBatch = 8
	linger    = 250 * time.Millisecond
)

// batcher puts the items that come in while one transaction is under way into the next.
type batcher[T any] struct {
	action   func([]T) bond.Action
	waiting  chan []batched[T] // what was added together
	underWay *sync.Map         // the items that wait or are being submitted, and whether each was asked for again
	// yieldsTo, if set, is underWay of a quicker batcher of the same action.
	yieldsTo *sync.Map
	// gather, if set, takes the items in place of waiting.
	gather func(batched[T])
}

// claim reports whether item is not under way yet, and marks it so.
func (b batcher[T]) claim(item T) bool {
	for b.yieldsTo == nil || !askAgain(b.yieldsTo, item) {
		if _, already := b.underWay.LoadOrStore(item, false); !already {
			return true
		} else if askAgain(b.underWay, item) {
			break
		}
	}
	return false
}

// askAgain marks an item that is under way, and reports whether it is.
func askAgain[T any](underWay *sync.Map, item T) bool {
	return underWay.CompareAndSwap(item, false, true) || underWay.CompareAndSwap(item, true, true)
}

type batched[T any] struct {
	item T
	done func(error)
}

func newBatcher[T any](action func([]T) bond.Action) batcher[T] {
	return batcher[T]{action: action, waiting: make(chan []batched[T], maxBatched), underWay: &sync.Map{}}
}

// add queues an item. Unless the service ends first, done hears its outcome.
func (b batcher[T]) add(ctx context.Context, item T, done func(error)) {
	if b.gather != nil {
		b.gather(batched[T]{item, done})
	} else {
		b.addAll(ctx, []batched[T]{{item, done}})
	}
}

func (b batcher[T]) addAll(ctx context.Context, all []batched[T]) {
	select {
	case b.waiting <- all:
	case <-ctx.Done():
		for _, one := range all {
			one.done(ctx.Err())
		}
	}
}

// together returns a batcher that holds up to batchSize items back until release, so that they go in one transaction.
func (b batcher[T]) together() (_ batcher[T], release func(context.Context)) {
	var (
		mu   sync.Mutex
		held []batched[T]
	)
	b.gather = func(one batched[T]) {
		mu.Lock()
		defer mu.Unlock()
		held = append(held, one)
	}
	return b, func(ctx context.Context) {
		if len(held) > 0 {
			b.addAll(ctx, held)
		}
	}
}

// sender returns the task that submits the batches for s.
func (b batcher[T]) sender(s *Service) func(context.Context) {
	return func(ctx context.Context) {
		for {
			select {
			case batch := <-b.waiting:
				additions := 1
				for ; len(batch) < batchSize && len(b.waiting) > 0; additions++ {
					batch = append(batch, <-b.waiting...)
				}
				if b.send(ctx, s, batch); additions >= busyBatch && len(b.waiting) < batchSize {
					stream.Sleep(ctx, linger)
				}
			case <-ctx.Done():
				return
			}
		}
	}
}

// send halves a batch that the rules refuse, so that one item fails no other.
func (b batcher[T]) send(ctx context.Context, s *Service, batch []batched[T]) {
	items := make([]T, len(batch))
	for i, one := range batch {
		items[i] = one.item
	}
	err := s.ledger.Submit(ctx, s.key, b.action(items))
	if errors.Is(err, fault.NotFound) && len(batch) > 1 {
		b.send(ctx, s, batch[:len(batch)/2])
		b.send(ctx, s, batch[len(batch)/2:])
		return
	}
	for _, one := range batch {
		one.done(err)
	}
}

// statements are what a holder tells the ledger about its copies.
type statements struct {
	// Acceptances of uploads, for which someone waits, do not queue behind those of copies.
	uploaded, copied batcher[bond.Copy]
	damaged, spare   batcher[bond.Serial]
	declined, lifted batcher[bond.Serial]
}

func (s *Service) newStatements() statements {
	accept := func(copies []bond.Copy) bond.Action {
		return bond.Accept{Node: s.self, Copies: copies, Receipts: s.receipts.of(copies)}
	}
	uploaded, copied := newBatcher(accept), newBatcher(accept)
	copied.yieldsTo = uploaded.underWay
	return statements{
		uploaded: uploaded,
		copied:   copied,
		damaged:  newBatcher(func(all []bond.Serial) bond.Action { return bond.Disclaim{Node: s.self, Serials: all} }),
		spare:    newBatcher(func(all []bond.Serial) bond.Action { return bond.Shed{Serials: all} }),
		declined: newBatcher(func(all []bond.Serial) bond.Action { return bond.Decline{Serials: all} }),
		lifted:   newBatcher(func(all []bond.Serial) bond.Action { return bond.Decline{Serials: all, Lift: true} }),
	}
}

// tell queues a statement about a job's object. Nothing frees the object until
// the ledger has answered, and if that fails, the object is looked at again. So
// it is if the statement was due once more meanwhile, for a later state of the ledger.
func tell[T comparable](ctx context.Context, s *Service, b batcher[T], j *job, item T) {
	if !b.claim(item) {
		return
	}
	_, leave := s.jobs.join(j.id)
	b.add(ctx, item, func(err error) {
		again, _ := b.underWay.LoadAndDelete(item)
		if leave(); err != nil {
			s.duties.postpone(j.id, err)
		} else if again == true {
			s.duties.add(quickLane, j.id)
		}
	})
}
