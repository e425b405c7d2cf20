package p2p

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/surety-store/surety/internal/fault"
)

// locateEvery is how often the hubs are asked for a peer that does not answer.
const locateEvery = time.Second

var errNotLocated = errors.New("the hub knows no address")

// Handle serves a protocol, such as "blocks/1", to members. fn runs on a
// goroutine of its own for each stream, and owns the stream.
func (c *Channel) Handle(name string, fn func(network.Stream)) {
	c.serve(c.protocol(name), c.gate.forMembers(fn))
}

// HandleOpen is Handle for a protocol that anyone may use. Strangers get a
// limited number of streams a second.
func (c *Channel) HandleOpen(name string, fn func(network.Stream)) {
	id := c.protocol(name)
	c.serve(id, c.gate.forAnyone(id, fn))
}

// serve has fn get a protocol's streams, once the channel is whole: the DHT
// and gossip set their handlers while they are still being made.
func (c *Channel) serve(id protocol.ID, fn network.StreamHandler) {
	c.host.mu.Lock()
	defer c.host.mu.Unlock()
	if c.tasks.ctx.Err() != nil {
		return
	}
	c.host.handlers[id] = func(s network.Stream) {
		select {
		case <-c.opened:
			fn(s)
		case <-c.tasks.ctx.Done():
			_ = s.ResetWithError(network.StreamShutdown)
		}
	}
}

// Open opens a stream to a protocol of another node, finding and dialling the
// node if need be. It fails within five seconds, with fault.Unavailable. ctx
// bounds only the opening.
//
// The other side may not see the stream before the first Read or Write, and
// a refusal shows as their error: see IsRefusal.
func (c *Channel) Open(ctx context.Context, to peer.ID, name string) (network.Stream, error) {
	if !c.tasks.enter() {
		return nil, errClosed
	}
	defer c.tasks.leave()
	if to == c.Self() {
		return nil, fault.Unavailable.Errorf("cannot open a stream to %s: it is this node", to)
	}
	ctx, unlink := c.tasks.within(ctx)
	defer unlink()
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	if err := c.reach(ctx, to); err != nil {
		return nil, unreachable(to, err)
	}
	c.gate.check(to)
	return c.host.newStream(ctx, to, c.protocol(name))
}

// IsRefusal reports whether a stream's error means that the other side does
// not count this node as a member.
func IsRefusal(err error) bool {
	reset, ok := errors.AsType[*network.StreamError](err)
	return ok && reset.Remote && reset.ErrorCode == codeNotMember
}

// reach connects to p. Since a stale address can take seconds to fail, it asks
// the hubs where p is all the while it tries the addresses it has. If those
// fail or are slow to answer, it also tries the hubs as relays.
func (c *Channel) reach(ctx context.Context, p peer.ID) error {
	if c.host.Connected(p) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	results := make(chan error)
	pending := 0
	try := func(fn func() error) {
		pending++
		c.tasks.spawn(func() { // if it does not start, ctx has ended
			select {
			case results <- fn():
			case <-ctx.Done():
			}
		})
	}
	hubs := slices.DeleteFunc(closestHubs(c.readHubs(), string(p)), func(id peer.ID) bool {
		return id == p || id == c.Self()
	})
	askHubs := func() {
		for _, id := range hubs {
			try(func() error {
				if addrs := c.kad.locate(ctx, id, p); len(addrs) > 0 {
					return c.host.connect(ctx, p, addrs)
				}
				return errNotLocated
			})
		}
	}
	try(func() error { return c.host.connect(ctx, p, c.addrsOf(p)) })
	askHubs()

	var cause error
	again, slow := time.Tick(locateEvery), time.After(relayDelay)
	tryRelays := func() {
		slow = nil
		try(func() error { return c.relayTo(ctx, p) })
	}
	for pending > 0 {
		select {
		case err := <-results:
			if err == nil {
				c.host.awaitDirect(ctx, p)
				return nil
			} else if !errors.Is(err, errNotLocated) && !errors.Is(err, errNoRelay) {
				cause = err
			}
			if pending--; pending == 0 && slow != nil {
				tryRelays()
			}
		case <-slow:
			tryRelays()
		case <-again:
			askHubs()
		case <-ctx.Done():
			return cmp.Or(cause, ctx.Err())
		}
	}
	return cause
}
