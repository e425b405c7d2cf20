package tasks

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

const (
	// copies is how many providers keep a calculation's result.
	copies = 3
	// lookUpSilence is how long a provider may be silent before it counts as a miss.
	lookUpSilence = 3 * time.Second
	// copyWait is how long the other copies get once the first is kept.
	copyWait = 2 * time.Second
)

// finding is a provider's answer to a look-up.
type finding struct {
	Err    fault.Wire `cbor:"1,keyasint"`
	Record []byte     `cbor:"2,keyasint,omitempty"`
}

func (id identity) key() string { return fmt.Sprintf("task/1/%x/%x", id.Fingerprint[:], id.Digest[:]) }

// providers returns the active providers in the order that the fingerprint gives them.
func (s *Service) providers(id identity) []peer.ID {
	active, _ := s.Ledger.View().Active() // a failing disk stops the ledger, with its reason
	nodes := make([]peer.ID, len(active))
	for i, m := range active {
		nodes[i] = m.Node
	}
	rank := func(p peer.ID) []byte {
		sum := sha256.Sum256(append([]byte(p), id.Fingerprint[:]...))
		return sum[:]
	}
	slices.SortFunc(nodes, func(a, b peer.ID) int { return bytes.Compare(rank(a), rank(b)) })
	return nodes
}

// reachable splits providers by whether they are connected, so that one that is
// down delays no task.
func (s *Service) reachable(id identity) (up, down []peer.ID) {
	for _, p := range s.providers(id) {
		if p == s.self || s.Net.Connected(p) {
			up = append(up, p)
		} else {
			down = append(down, p)
		}
	}
	return up, down
}

// keepers returns where a result is likely to be, allowing for providers that
// have come and gone since it was kept.
func (s *Service) keepers(id identity) []peer.ID {
	up, down := s.reachable(id)
	if len(up) == 0 {
		up = down
	}
	return up[:min(len(up), 2*copies)]
}

// keep returns nil once a provider has r on disk.
func (s *Service) keep(ctx context.Context, r record) error {
	up, down := s.reachable(r.Subject.Task)
	err := fault.Unavailable.Errorf("the channel has no active provider")
	for _, group := range slices.AppendSeq(slices.Collect(slices.Chunk(up, copies)), slices.Chunk(down, copies)) {
		if err = s.keepOnAny(ctx, group, r); err == nil {
			break
		}
	}
	return err
}

func (s *Service) keepOnAny(ctx context.Context, providers []peer.ID, r record) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes := make(chan error)
	for _, p := range providers {
		go func() { outcomes <- s.keepOn(ctx, p, r) }()
	}
	var enough *time.Timer
	for range providers {
		if err = <-outcomes; err == nil && enough == nil {
			enough = time.AfterFunc(copyWait, cancel)
		}
	}
	if enough == nil {
		return err
	}
	enough.Stop()
	return nil
}

func (s *Service) keepOn(ctx context.Context, provider peer.ID, r record) error {
	if provider == s.self {
		return s.keepHere(ctx, r)
	}
	said, err := stream.Ask[fault.Wire](ctx, s.Net, provider, keepProtocol, r)
	if err != nil {
		return err
	}
	return said.Err()
}

func (s *Service) handleKeep(ctx context.Context, c *stream.Conn) error {
	c.MaxMessage = MaxResult + envelope
	r, err := stream.Receive[record](c)
	if err != nil {
		return err
	}
	if err = s.permits(c.Peer, bond.ProvideTasks); err == nil {
		err = s.keepHere(ctx, r)
	}
	return stream.Send(c, fault.ToWire(err))
}

func (s *Service) keepHere(ctx context.Context, r record) error {
	if _, err := s.check(r, subject{Task: r.Subject.Task, Type: Pure}); err != nil {
		return err
	}
	return s.Cache.KeepCached(ctx, r.Subject.Task.key(), codec.Encode(r))
}

// lookUp asks providers at once, and returns the first good result and its signer's node.
func (s *Service) lookUp(ctx context.Context, id identity, providers []peer.ID) (found record, signer peer.ID, ok bool) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var asking sync.WaitGroup
	var first sync.Once
	for _, p := range providers {
		asking.Go(func() {
			data, err := s.lookUpAt(ctx, p, id)
			if err != nil {
				return
			}
			r, err := codec.Decode[record](data)
			var node peer.ID
			if err == nil {
				node, err = s.check(r, subject{Task: id, Type: Pure})
			}
			if err != nil {
				s.Log.Debug("passed over a cached result", "provider", p, "err", err)
				return
			}
			first.Do(func() { found, signer, ok = r, node, true })
			cancel()
		})
	}
	asking.Wait()
	return found, signer, ok
}

func (s *Service) lookUpAt(ctx context.Context, provider peer.ID, id identity) ([]byte, error) {
	if provider == s.self {
		return s.Cache.Cached(ctx, id.key())
	}
	c, done, err := stream.Dial(ctx, s.Net, provider, lookUpProtocol)
	if err != nil {
		return nil, err
	}
	defer done()
	c.Timeout, c.MaxMessage = lookUpSilence, MaxResult+envelope
	if err := stream.Send(c, id); err != nil {
		return nil, err
	}
	f, err := stream.Receive[finding](c)
	if err != nil {
		return nil, err
	}
	return f.Record, f.Err.Err()
}

func (s *Service) handleLookUp(ctx context.Context, c *stream.Conn) error {
	id, err := stream.Receive[identity](c)
	if err != nil {
		return err
	}
	var data []byte
	if err = s.permits(c.Peer, bond.RequestTasks); err == nil {
		data, err = s.Cache.Cached(ctx, id.key())
	}
	return stream.Send(c, finding{fault.ToWire(err), data})
}
