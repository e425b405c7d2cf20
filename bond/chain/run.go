package chain

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/p2p"
)

// errPaused ends a session of consensus for the sake of a chore.
var errPaused = errors.New("consensus is paused")

// chore is work that needs consensus at rest.
type chore struct {
	do   func() error
	done chan error
}

// Run takes part in the ledger until ctx ends or Close is called, and then
// returns nil. It returns an error if the disk or consensus fails. A Chain runs
// once; the caller runs net.
func (c *Chain) Run(ctx context.Context, net *p2p.Channel) error {
	return c.run(ctx, net, func() (topics, error) { return c.joinTopics(net) })
}

func (c *Chain) run(ctx context.Context, net *p2p.Channel, join func() (topics, error)) error {
	if c.started.Swap(true) {
		return errors.New("the ledger has been run before, or is offline: open it anew")
	}
	c.running.Lock()
	defer c.running.Unlock()
	defer context.AfterFunc(ctx, func() { c.end(errStopped) })()

	if c.life.Err() == nil {
		c.end(c.serve(net, join))
	}
	if err := context.Cause(c.life); !errors.Is(err, errStopped) && ctx.Err() == nil {
		return fmt.Errorf("ledger in %q: %w", c.cfg.Dir, err)
	}
	return nil
}

// serve returns when the chain's life ends. It runs consensus in sessions, one
// for each copy of the ledger.
func (c *Chain) serve(net *p2p.Channel, join func() (topics, error)) error {
	gossip, err := join()
	if err != nil {
		return err
	}
	c.net = net
	c.topics.Store(&gossip)
	close(c.online)

	var streams handlers
	defer streams.close()
	net.Handle(positionProtocol, streams.wrap(c.life, c.servePosition(net)))
	net.Handle(snapshotProtocol, streams.wrap(c.life, c.serveSnapshot))
	var keeping sync.WaitGroup
	defer keeping.Wait()
	keeping.Go(func() { c.keep(c.life, net) })

	for c.life.Err() == nil {
		next, cause := c.session(net, gossip)
		switch {
		case isDamage(cause):
			if err := c.abandon(cause); err != nil {
				c.end(err)
			}
			c.nudged.fire()
		case c.outlasts(cause):
		case !errors.Is(cause, errPaused):
			c.end(cause)
		}
		if next != nil {
			err := context.Cause(c.life)
			if err == nil {
				err = guard(next.do)
			}
			next.done <- err
		}
	}
	return context.Cause(c.life)
}

// session runs consensus, if the node has a copy to run it on, until it fails or a chore comes.
func (c *Chain) session(net *p2p.Channel, gossip topics) (next *chore, cause error) {
	ctx, stop := context.WithCancelCause(c.life)
	defer stop(nil)
	c.stopSession.Store(&stop)
	c.movedAt.Store(new(time.Now()))
	var running sync.WaitGroup
	if !c.restoring() {
		running.Go(func() {
			var e engine
			consent := func() error { return c.consent(ctx, &e, net, gossip) }
			stop(c.withRoom(ctx, func() error { return guard(consent) }))
			if err := e.close(); err != nil {
				c.cfg.Log.Debug("stop the ledger", "err", err)
			}
		})
	}
	select {
	case next = <-c.chores:
		stop(errPaused)
	case <-ctx.Done():
	}
	running.Wait()
	c.settled.Store(false)
	c.setStanding(behind)
	return next, context.Cause(ctx)
}

// fail ends the session. The chain's life ends with it, unless a snapshot can mend the cause.
func (c *Chain) fail(err error) {
	if stop := c.stopSession.Load(); stop != nil {
		(*stop)(err)
	}
}

// atRest calls do between two sessions.
func (c *Chain) atRest(ctx context.Context, do func() error) error {
	next := &chore{do, make(chan error, 1)}
	select {
	case c.chores <- next:
		return <-next.done
	case <-ctx.Done():
		return ctx.Err()
	case <-c.life.Done():
		return fault.Unavailable.Errorf("%w", context.Cause(c.life))
	}
}

// network waits for Run, and returns the network that it was given.
func (c *Chain) network(ctx context.Context) (*p2p.Channel, error) {
	select {
	case <-c.online:
		return c.net, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-c.life.Done():
		return nil, fault.Unavailable.Errorf("%w", context.Cause(c.life))
	}
}

// consent returns when the session ends.
func (c *Chain) consent(ctx context.Context, e *engine, net *p2p.Channel, gossip topics) error {
	if err := e.open(ctx, c); err != nil {
		return err
	}
	f, err := newForwarder(c, e, net)
	if err != nil {
		return err
	}
	defer f.close()
	if err := f.sw.Start(); err != nil {
		return err
	}

	var streams handlers
	h := newHistory(c, e, net)
	net.Handle(ledgerProtocol, streams.wrap(ctx, f.accept))
	net.Handle(historyProtocol, streams.wrap(ctx, h.serve))

	var workers sync.WaitGroup
	work := func(fn func() error) { workers.Go(func() { c.fail(guard(fn)) }) }
	for _, t := range gossip {
		work(func() error { return c.listen(ctx, t, e) })
	}
	work(func() error { return c.askForShifts(ctx, e, f) })
	work(func() error { return newFollower(c, f, h, net).run(ctx) })

	consensusDone := make(chan struct{})
	go func() {
		e.consensus.Wait()
		c.fail(errors.New("consensus stopped"))
		close(consensusDone)
	}()
	workersDone := make(chan struct{})
	go func() {
		<-ctx.Done()
		workers.Wait()
		streams.close()
		close(workersDone)
	}()

	// Consensus outlives the workers, since one may be handing it a block.
	// If it has died, only stopping it frees that worker.
	select {
	case <-workersDone:
	case <-consensusDone:
	}
	err = f.sw.Stop()
	<-workersDone
	<-consensusDone
	return err
}
