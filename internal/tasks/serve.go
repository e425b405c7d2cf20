package tasks

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

// beatEvery is how often each side of a run shows that it is still there.
const beatEvery = 2 * time.Second

// standing is what a node says when it is asked whether it serves a function.
type standing struct {
	Err  fault.Wire `cbor:"1,keyasint"`
	Type string     `cbor:"2,keyasint,omitempty"`
	Busy bool       `cbor:"3,keyasint,omitempty"`
}

// order asks for a run.
type order struct {
	Function Function `cbor:"1,keyasint"`
	Args     []byte   `cbor:"2,keyasint"`
	Nonce    []byte   `cbor:"3,keyasint,omitempty"`
}

// answer is the good end of a run.
type answer struct {
	Record   record     `cbor:"1,keyasint"`
	Cached   bool       `cbor:"2,keyasint,omitempty"` // it came from the cache
	Uncached fault.Wire `cbor:"3,keyasint"`           // why no provider kept it
}

// report is a server's message. An empty one is a heartbeat.
type report struct {
	Answer   *answer     `cbor:"1,keyasint,omitempty"`
	Failure  *string     `cbor:"2,keyasint,omitempty"`
	Err      *fault.Wire `cbor:"3,keyasint,omitempty"`
	Declined bool        `cbor:"4,keyasint,omitempty"` // with Err: the job never started
}

func reportOf(a answer, err error) report {
	if f, ok := errors.AsType[*failure](err); ok {
		return report{Failure: &f.message}
	} else if err != nil {
		return report{Err: new(fault.ToWire(err)), Declined: isDeclined(err)}
	}
	return report{Answer: &a}
}

func (s *Service) standing(asker peer.ID, wanted Function) standing {
	if err := s.permits(asker, bond.RequestTasks); err != nil {
		return standing{Err: fault.ToWire(err)}
	}
	f, busy, found := s.desk.find(wanted)
	if !found {
		return standing{Err: fault.ToWire(fault.NotFound)}
	}
	return standing{Type: f.Type, Busy: busy}
}

func (s *Service) handleOffer(_ context.Context, c *stream.Conn) error {
	wanted, err := stream.Receive[Function](c)
	if err != nil {
		return err
	}
	return stream.Send(c, s.standing(c.Peer, wanted))
}

func (s *Service) handleRun(ctx context.Context, c *stream.Conn) error {
	c.MaxMessage = MaxArgs + envelope
	o, err := stream.Receive[order](c)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// The asker sends heartbeats until it has the last report, and then closes.
	var listening sync.WaitGroup
	defer listening.Wait()
	listening.Go(func() {
		defer cancel()
		for {
			if _, err := stream.Receive[struct{}](c); err != nil {
				return
			}
		}
	})
	stop := beat(ctx, c)
	var a answer
	t, err := NewTask(o.Function, o.Args)
	if err == nil {
		a, err = s.serve(ctx, c.Peer, t, o.Nonce)
	} else {
		err = declined{err}
	}
	stop()
	if err = stream.Send(c, reportOf(a, err)); err != nil {
		c.Reset()
	}
	return err
}

// beat sends heartbeats until stop is called.
func beat(ctx context.Context, c *stream.Conn) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var beating sync.WaitGroup
	beating.Go(func() {
		for stream.Sleep(ctx, beatEvery) {
			if stream.Send(c, struct{}{}) != nil {
				return
			}
		}
	})
	return func() {
		cancel()
		beating.Wait()
	}
}

// serve has this node's server do t, whose type is known, and signs the result.
func (s *Service) serve(ctx context.Context, asker peer.ID, t Task, nonce []byte) (answer, error) {
	ctx, stop, err := s.whilePermitted(ctx, asker, bond.RequestTasks)
	if err != nil {
		return answer{}, declined{err}
	}
	defer stop()
	if _, _, found := s.desk.find(t.function); !found {
		return answer{}, declined{noServer(t.function)}
	}
	return s.desk.flights.share(ctx, t, func(ctx context.Context) (answer, error) {
		pure := t.function.Type == Pure
		if pure {
			// An identical run may have ended since the asker looked.
			if r, _, ok := s.lookUp(ctx, t.id, s.keepers(t.id)); ok {
				return answer{Record: r, Cached: true}, nil
			}
		}
		result, err := s.desk.do(ctx, t)
		if err != nil {
			return answer{}, err
		}
		a := answer{Record: newRecord(s.Account, s.Ledger.ID(), t.subject(nonce), result)}
		if pure {
			a.Uncached = fault.ToWire(s.keep(ctx, a.Record))
		}
		return a, nil
	})
}

func (t Task) subject(nonce []byte) subject {
	if t.function.Type == Pure {
		nonce = nil
	}
	return subject{t.id, t.function.Type, nonce}
}
