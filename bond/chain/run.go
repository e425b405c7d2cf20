package chain

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/surety-store/surety/p2p"
)

// Run takes part in the ledger until ctx ends or Close is called, and then
// returns nil. It returns an error if the disk or consensus fails, or the
// checkpoint does not match. A Chain runs once; the caller runs net.
func (c *Chain) Run(ctx context.Context, net *p2p.Channel) error {
	return c.run(ctx, net, func() (topics, error) { return joinTopics(net, c.id) })
}

func (c *Chain) run(ctx context.Context, net *p2p.Channel, join func() (topics, error)) error {
	if c.started.Swap(true) {
		return errors.New("the ledger has been run before: open it anew")
	}
	c.running.Lock()
	defer c.running.Unlock()
	defer context.AfterFunc(ctx, func() { c.end(errStopped) })()

	if c.life.Err() == nil {
		var e engine
		c.end(guard(func() error { return c.serve(&e, net, join) }))
		if err := e.close(); err != nil {
			c.cfg.Log.Debug("stop the ledger", "err", err)
		}
	}
	c.setStanding(behind)
	if err := context.Cause(c.life); !errors.Is(err, errStopped) && ctx.Err() == nil {
		return fmt.Errorf("ledger in %q: %w", c.cfg.Dir, err)
	}
	return nil
}

// serve returns when the chain's life ends.
func (c *Chain) serve(e *engine, net *p2p.Channel, join func() (topics, error)) error {
	ctx := c.life
	if trust := c.cfg.Trust; trust.Height > 0 && trust.Height <= c.Head().Height {
		head, err := c.disk.head(trust.Height)
		if err == nil {
			err = trust.check(head)
		}
		if err != nil {
			return err
		}
	}
	gossip, err := join()
	if err != nil {
		return err
	}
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
	c.topics.Store(&gossip)

	var streams handlers
	h := newHistory(c, e, net)
	net.Handle(ledgerProtocol, streams.wrap(ctx, f.accept))
	net.Handle(historyProtocol, streams.wrap(ctx, h.serve))

	var workers sync.WaitGroup
	work := func(fn func() error) { workers.Go(func() { c.end(guard(fn)) }) }
	for _, t := range gossip {
		work(func() error { return c.listen(ctx, t, e) })
	}
	work(func() error { return newFollower(c, f, h, net).run(ctx) })

	consensusDone := make(chan struct{})
	go func() {
		e.consensus.Wait()
		c.end(errors.New("consensus stopped"))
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
