package p2p

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/surety-store/surety/internal/fault"
)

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

func (c *Channel) serve(id protocol.ID, fn network.StreamHandler) {
	c.host.mu.Lock()
	defer c.host.mu.Unlock()
	if c.tasks.ctx.Err() == nil {
		c.host.handlers[id] = fn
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

// reach connects to p. It asks the hubs where p is while it tries the
// addresses it has, since a stale one can take seconds to fail.
func (c *Channel) reach(ctx context.Context, p peer.ID) error {
	if c.host.Connected(p) {
		return nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	hubs := c.readHubs()
	results := make(chan error, len(hubs)+1)
	pending := 0
	try := func(fn func() error) {
		if c.tasks.spawn(func() { results <- fn() }) {
			pending++
		}
	}
	try(func() error { return c.host.connect(ctx, p, c.addrsOf(p)) })
	for _, id := range closestHubs(hubs, string(p)) {
		if id == p || id == c.Self() {
			continue
		}
		try(func() error {
			addrs := c.kad.locate(ctx, id, p)
			if len(addrs) == 0 {
				return errNotLocated
			}
			return c.host.connect(ctx, p, addrs)
		})
	}
	var cause error
	for range pending {
		switch err := <-results; {
		case err == nil:
			return nil
		case errors.Is(err, errNotLocated):
		case cause == nil || ctx.Err() == nil:
			cause = err
		}
	}
	if cause == nil {
		return errClosed
	}
	return cause
}

var errNotLocated = errors.New("the hub knows no address")
