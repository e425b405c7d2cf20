package tasks

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// probeTimeout is how long an advertiser has to say whether it still serves.
	probeTimeout = 5 * time.Second
	// typeWait is how long a cached result waits for a server to name the type.
	typeWait = 500 * time.Millisecond
	// idleWait is how long a busy server is passed over in hope of an idle one.
	idleWait = 200 * time.Millisecond
)

type server struct {
	node peer.ID
	kind string
	busy bool
}

// search finds the servers of one function, in the background. One goroutine uses it.
type search struct {
	service *Service
	ctx     context.Context
	wanted  Function
	cancel  context.CancelFunc // of the round
	// impure ends when a server calls the function a query or an action.
	impure context.Context

	arrivals <-chan server // closed when a round has ended
	known    []server
	tried    map[peer.ID]bool
	fresh    bool // no server has been tried since the round began

	mu          sync.Mutex
	trouble     error
	unreachable int
}

func (s *Service) search(ctx context.Context, wanted Function) *search {
	h := &search{service: s, ctx: ctx, wanted: wanted, tried: map[peer.ID]bool{}}
	h.begin()
	return h
}

// begin starts a round, which asks this node and every advertiser.
func (h *search) begin() {
	ctx, cancel := context.WithCancel(h.ctx)
	impure, foundImpure := context.WithCancel(ctx)
	arrivals := make(chan server)
	h.arrivals, h.impure, h.fresh = arrivals, impure, true
	h.cancel = func() {
		foundImpure()
		cancel()
	}
	go func() {
		defer close(arrivals)
		var probes sync.WaitGroup
		defer probes.Wait()
		probe := func(node peer.ID) {
			probes.Go(func() {
				if found, ok := h.probe(ctx, node); ok {
					if found.kind != Pure {
						foundImpure()
					}
					arrivals <- found
				}
			})
		}
		probe(h.service.self)
		if err := h.service.Net.Find(ctx, h.wanted.advert(), probe); err != nil {
			h.note(fmt.Errorf("cannot look for a server of %s: %w", h.wanted.ID, err))
		}
	}()
}

// end stops the round, and waits for it.
func (h *search) end() {
	h.cancel()
	for range h.arrivals {
	}
}

func (h *search) probe(ctx context.Context, node peer.ID) (server, bool) {
	s := h.service
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	var said standing
	var err error
	if node == s.self {
		said = s.standing(node, h.wanted)
	} else {
		said, err = stream.Ask[standing](ctx, s.Net, node, offerProtocol, h.wanted)
	}
	if err == nil {
		err = cmp.Or(said.Err.Err(), checkType(said.Type), s.permits(node, bond.ProvideTasks))
	}
	if errors.Is(err, fault.Refused) {
		h.note(err)
	} else if errors.Is(err, fault.Unavailable) {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.unreachable++
	}
	return server{node, said.Type, said.Busy}, err == nil && (h.wanted.Type == "" || h.wanted.Type == said.Type)
}

func (h *search) note(err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.trouble = err
}

// await takes in one more server, and reports false if the round or the patience ended first.
func (h *search) await(patience <-chan time.Time) bool {
	for {
		select {
		case found, ok := <-h.arrivals:
			if ok && h.tried[found.node] {
				continue
			} else if ok {
				h.known = append(h.known, found)
			}
			return ok
		case <-patience:
			return false
		}
	}
}

// allowsCache reports whether the first server to answer, if any does soon, serves a calculation.
func (h *search) allowsCache() bool {
	return !h.await(time.After(typeWait)) || h.known[0].kind == Pure
}

// next returns a server that has not been tried, an idle one if it can. A run
// can take hours, so after a failed one it looks afresh before it gives up.
func (h *search) next() (server, bool) {
	for len(h.known) == 0 && !h.await(nil) {
		if h.fresh || h.ctx.Err() != nil {
			return server{}, false
		}
		h.end()
		h.begin()
	}
	idle := func() int { return slices.IndexFunc(h.known, func(s server) bool { return !s.busy }) }
	for patience := time.After(idleWait); idle() < 0; {
		if !h.await(patience) {
			break
		}
	}
	i := max(idle(), 0)
	chosen := h.known[i]
	h.known = slices.Delete(h.known, i, i+1)
	h.tried[chosen.node], h.fresh = true, false
	return chosen, h.ctx.Err() == nil
}

// verdict says why a search that has ended gave no server.
func (h *search) verdict() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case h.trouble != nil:
		return h.trouble
	case h.unreachable > 0:
		return fmt.Errorf("%w\na node that once served it cannot be reached", noServer(h.wanted))
	default:
		return noServer(h.wanted)
	}
}
