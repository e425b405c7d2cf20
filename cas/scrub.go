package cas

import (
	"cmp"
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/wait"
)

const (
	// After a pass, the scrub rests restFactor times as long, within these bounds.
	restFactor = 20
	minRest    = 30 * time.Second
	maxRest    = 7 * 24 * time.Hour
	// objectCost is the bytes that opening an object counts for, so that small ones are paced too.
	objectCost = 256 << 10
	// retryEvery is how long work waits that a bucket or a full disk has held up.
	retryEvery = 15 * time.Second
)

// scrubCursor is how far the scrub is.
type scrubCursor struct {
	After string        `cbor:"1,keyasint,omitempty"` // the key of the last object of this pass
	Spent time.Duration `cbor:"2,keyasint,omitempty"` // on this pass
	Next  int64         `cbor:"3,keyasint,omitempty"` // when the rest ends, in Unix milliseconds
}

// Scrub looks after the store until ctx ends, and then returns nil. It first
// looks for every file by name and size. It then hashes all objects at the given
// rate, from the device and not from its cache, in passes with rests between
// them; a rate of 0 leaves that out. It goes on where the last run stopped.
// Meanwhile it finishes the work that an outage or a full disk has left waiting.
//
// It fails only if the index is damaged, which the next Open rebuilds.
func (s *Store) Scrub(ctx context.Context, bytesPerSecond int64) error {
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error {
		s.persist(ctx, "look for the store's files", s.lookOver)
		for bytesPerSecond > 0 && ctx.Err() == nil {
			s.persist(ctx, "scrub the store", func(ctx context.Context) error { return s.scrubPass(ctx, bytesPerSecond) })
		}
		return nil
	})
	g.Go(func() error {
		for sleep(ctx, retryEvery) {
			s.persist(ctx, "finish earlier changes to the store", s.catchUp)
		}
		return nil
	})
	g.Go(func() error {
		for sleep(ctx, time.Second) {
			if err := s.db.Damage(); err != nil {
				return fault.Corrupt.Errorf("the store's index is damaged: %w\nstart again, which rebuilds it from the store's files", err)
			}
		}
		return nil
	})
	return g.Wait()
}

// persist calls work until it succeeds or ctx ends, and logs its first failure.
func (s *Store) persist(ctx context.Context, what string, work func(context.Context) error) {
	for first := true; ; first = false {
		err := work(ctx)
		if err != nil && first && ctx.Err() == nil {
			s.log.Warn("cannot "+what+" now, and will try again", "error", err)
		}
		if err == nil || !sleep(ctx, retryEvery) {
			return
		}
	}
}

// sleep reports whether ctx outlasts d.
func sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// unanswered drops the errors of a check that need no other answer: damage has
// been marked, and what is not found has been released.
func unanswered(err error) error {
	if kind := fault.Of(err); kind == fault.Corrupt || kind == fault.NotFound {
		return nil
	}
	return err
}

// lookOver runs Present on every object, and then reads the index through.
func (s *Store) lookOver(ctx context.Context) error {
	pass := wait.NewPass()
	for root, err := range s.cidsUnder(rootPrefix) {
		if err == nil {
			err = errors.Join(pass.Rest(ctx), unanswered(s.Present(root)))
		}
		if err != nil {
			return err
		}
	}
	return s.db.Verify(func() error { return pass.Rest(ctx) })
}

// scrubPass waits out the rest, if one is due, and then takes the pass to its end.
func (s *Store) scrubPass(ctx context.Context, bytesPerSecond int64) error {
	cursor, _, err := get[scrubCursor](s.db, scrubKey)
	if err != nil {
		return err
	}
	if !sleep(ctx, min(time.Until(time.UnixMilli(cursor.Next)), maxRest)) {
		return ctx.Err()
	}
	p := pacer{ctx: ctx, bytesPerSecond: bytesPerSecond}
	for done := false; !done; {
		start, from := time.Now(), ""
		if cursor.After != "" {
			from = cursor.After + "\x00"
		}
		next, err := s.db.Page(rootPrefix, from, 1)
		if done = len(next) == 0; err == nil && !done {
			err = s.scrubObject(ctx, next[0].Value, &p)
		}
		if err != nil {
			return err
		}
		if done {
			cursor = scrubCursor{Next: start.Add(min(max(restFactor*min(cursor.Spent, maxRest), minRest), maxRest)).UnixMilli()}
		} else {
			cursor = scrubCursor{After: next[0].Key, Spent: cursor.Spent + time.Since(start)}
		}
		var b kv.Batch
		b.Put(scrubKey, codec.Encode(cursor))
		if err := s.db.Write(&b); err != nil {
			return err
		}
	}
	return nil
}

// scrubObject checks an object's record, and its bytes unless they are the user's, outside the store.
func (s *Store) scrubObject(ctx context.Context, encoded []byte, p *pacer) error {
	r, err := decode[rootRecord](encoded)
	if err != nil {
		return err
	}
	if p.take(objectCost); r.Linked == "" {
		var before int64
		err = unanswered(s.inView(r.Object.CID, AnyChannel, func(v view) error {
			v.deep, v.cold = true, true
			return v.checkAll(ctx, &meter{total: -1, report: func(done, _ int64) {
				p.take(done - before)
				before = done
			}})
		}))
	}
	if err == nil && ctx.Err() == nil {
		err = s.renewRecord(r)
	}
	if err != nil && ctx.Err() == nil && fault.Of(err) != fault.Unavailable && !saysNothing(err) {
		s.log.Warn("cannot scrub an object", "cid", r.Object.CID, "error", err) // which must not hold up the others
		return nil
	}
	return cmp.Or(ctx.Err(), err)
}

// pacer holds reading to a rate. Time that goes unused is not saved up.
type pacer struct {
	ctx            context.Context
	bytesPerSecond int64
	due            time.Time
}

func (p *pacer) take(bytes int64) {
	const slack = 50 * time.Millisecond // so that small files do not sleep one by one
	if earliest := time.Now().Add(-slack); p.due.Before(earliest) {
		p.due = earliest
	}
	p.due = p.due.Add(time.Duration(float64(bytes) / float64(p.bytesPerSecond) * float64(time.Second)))
	if ahead := time.Until(p.due); ahead > slack {
		sleep(p.ctx, ahead)
	}
}
