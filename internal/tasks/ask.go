package tasks

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

// News hears how a request is going. Neither function may be nil.
type News struct {
	Notice func(string) // something that the user should read
	Acting func()       // an action is about to be handed over
}

// Ask returns t's result, from the cache or from a server.
func (s *Service) Ask(ctx context.Context, t Task, news News) (Result, error) {
	release, err := s.slots.take(ctx, t.function.ID, news.Notice)
	if err != nil {
		return Result{}, err
	}
	defer release()
	ctx, stop, err := s.whilePermitted(ctx, s.self, bond.RequestTasks)
	if err != nil {
		return Result{}, err
	}
	defer stop()
	search := s.search(ctx, t.function)
	defer search.end()

	// What the servers say now outranks the cache: an ID may have changed its type.
	if t.mayBeCached() {
		looking, cancel := context.WithCancel(ctx)
		unlink := context.AfterFunc(search.impure, cancel)
		r, signer, ok := s.lookUp(looking, t.id, s.keepers(t.id))
		unlink()
		cancel()
		if ok && (t.function.Type == Pure || search.allowsCache()) {
			return Result{r.Result, t.id.Fingerprint, signer.String(), true}, nil
		}
	}

	var trouble error
	for {
		server, ok := search.next()
		if !ok {
			break
		}
		t.function.Type = server.kind
		if server.kind == Action {
			news.Acting()
		}
		result, err := s.askServer(ctx, server.node, t, news)
		switch {
		case err == nil, errors.Is(err, ErrFailed):
			return result, err
		case server.kind == Action && !isDeclined(err):
			return Result{}, unknownOutcome(t.function, fmt.Errorf("node %s: %w", server.node, err))
		case !errors.Is(err, fault.NotFound):
			trouble = fmt.Errorf("task %s got no result from node %s: %w", t.function.ID, server.node, err)
		}
	}
	if t.mayBeCached() {
		if r, signer, ok := s.lookUp(ctx, t.id, s.providers(t.id)); ok {
			return Result{r.Result, t.id.Fingerprint, signer.String(), true}, nil
		}
	}
	switch {
	case ctx.Err() != nil:
		return Result{}, context.Cause(ctx)
	case trouble != nil:
		return Result{}, trouble
	default:
		return Result{}, search.verdict()
	}
}

func (t Task) mayBeCached() bool { return t.function.Type == "" || t.function.Type == Pure }

// askServer has one node do t, and checks what comes back.
func (s *Service) askServer(ctx context.Context, server peer.ID, t Task, news News) (Result, error) {
	ctx, stop, err := s.whilePermitted(ctx, server, bond.ProvideTasks)
	if err != nil {
		return Result{}, declined{err}
	}
	defer stop()
	nonce := []byte(rand.Text())
	var a answer
	if server == s.self {
		a, err = s.serve(ctx, s.self, t, nonce)
	} else {
		a, err = s.order(ctx, server, order{t.function, t.args, nonce})
	}
	if err != nil {
		if ctx.Err() != nil && !isDeclined(err) {
			err = context.Cause(ctx)
		}
		return Result{}, err
	}
	signer, err := s.check(a.Record, t.subject(nonce))
	if err != nil {
		return Result{}, err
	}
	if err := a.Uncached.Err(); err != nil {
		news.Notice(fmt.Sprintf("the result is not cached, since no provider could keep it: %v", err))
	}
	return Result{a.Record.Result, t.id.Fingerprint, signer.String(), a.Cached}, nil
}

func (s *Service) order(ctx context.Context, server peer.ID, o order) (answer, error) {
	c, done, err := stream.Dial(ctx, s.Net, server, runProtocol)
	if err != nil {
		return answer{}, declined{err}
	}
	defer done()
	c.MaxMessage = MaxResult + envelope
	if err := stream.Send(c, o); err != nil {
		return answer{}, err
	}
	defer beat(ctx, c)()
	for {
		switch r, err := stream.Receive[report](c); {
		case err != nil:
			return answer{}, fmt.Errorf("lost the server: %w", err)
		case r.Answer != nil:
			return *r.Answer, nil
		case r.Failure != nil:
			return answer{}, newFailure(o.Function.ID, *r.Failure)
		case r.Err != nil && r.Err.Kind != fault.None && r.Declined:
			return answer{}, declined{r.Err.Err()}
		case r.Err != nil && r.Err.Kind != fault.None:
			return answer{}, r.Err.Err()
		}
	}
}
