package peering

import (
	"context"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/meter"
)

// The other holders copy a large upload from its liaison while that still
// receives it. If this fails in any way, they are offered it again afterwards.

// leastEarly is the smallest object that is copied early.
const leastEarly = 8 << 20

// earlyCopies are the offers to the other holders, during one push to a liaison.
type earlyCopies struct {
	begin  func()
	cancel context.CancelFunc
	pushes sync.WaitGroup
	copies []peer.ID
}

func (s *Service) newEarlyCopies(ctx context.Context, c bond.Commitment, o offer, liaison peer.ID, have func(int64)) *earlyCopies {
	e := &earlyCopies{}
	ctx, e.cancel = context.WithCancel(ctx)
	e.begin = sync.OnceFunc(func() {
		if o.Liaison, o.Early = []byte(liaison), true; c.Object.DAGSize >= leastEarly {
			e.pushes.Go(func() { e.copies = s.awaitCopies(ctx, without(s.holdersOf(c), liaison), o, have) })
		}
	})
	return e
}

// toll begins the copies with the first block for the liaison, whose fetch can be followed by then.
func (e *earlyCopies) toll(pay toll) toll {
	return func(ctx context.Context, size int) (*meter.Parcel, error) {
		e.begin()
		return pay(ctx, size)
	}
}

// end returns the holders that have copied the object from a liaison that has it.
func (e *earlyCopies) end(liaisonHasIt bool) []peer.ID {
	defer e.cancel()
	if !liaisonHasIt {
		e.cancel()
	}
	e.pushes.Wait()
	return e.copies
}

func without(peers []peer.ID, p peer.ID) []peer.ID {
	return slices.DeleteFunc(slices.Clone(peers), func(other peer.ID) bool { return other == p })
}

// copyEarly follows the liaison, and never asks the uploader.
func (s *Service) copyEarly(ctx context.Context, job *job, c bond.Commitment, near []peer.ID) error {
	copied := &delivery{receipts: *s.receipts.early, upload: c}
	return s.pull(ctx, job, c, func(_ context.Context, add func(source)) {
		for _, p := range near {
			add(source{peer: p, root: c.Object.CID, size: c.Object.Size, delivery: copied})
		}
	}, nil)
}

// displaceEarly ends an early copy of the job's object, whose liaison may be gone.
// The work under the context that it returns is displaced in its turn, if it is early.
func (j *job) displaceEarly(ctx context.Context, early bool) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	var next *context.CancelFunc
	if early {
		next = &cancel
	}
	if last := j.early.Swap(next); last != nil {
		(*last)()
	}
	return ctx, cancel
}
