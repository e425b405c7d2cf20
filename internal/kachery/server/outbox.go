package server

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/node"
)

const (
	// stall is how long a store waits for a channel that shows no progress.
	stall = 5 * time.Second
	// maxDeliveries bounds the files that are on their way at once.
	maxDeliveries = 64
	// The outbox is tried again after a pause that doubles between these.
	firstRetry, lastRetry = 2 * time.Second, time.Minute
)

// outbox is the files that were stored here and are not on their channel yet.
// Each has an empty file in the home, named CHANNEL.CID.
type outbox struct {
	mu      sync.Mutex
	running map[string]*delivery
}

// delivery is one attempt at one entry.
type delivery struct {
	done  chan struct{}
	err   error     // set before done is closed
	moved time.Time // its last progress, under the outbox's lock
}

func (s *Server) outboxDir() string { return s.Home.Path("kachery", "outbox") }

// send puts a kept file on the channel. It waits while that makes progress, so
// that others can load the file once the store returns. It fails only if the
// duty cannot be recorded: what the channel does not take now, it gets later.
func (s *Server) send(ctx context.Context, id cid.Cid) error {
	channel, err := s.homeChannel()
	if err != nil {
		s.Log.Warn("a stored file stays on this machine", "cid", id, "reason", err)
	}
	if err != nil || channel == node.LocalOnly {
		return nil
	}
	entry := channel + "." + id.String()
	if err := durable.MkdirAll(s.outboxDir(), 0o700); err != nil {
		return err
	}
	if err := errors.Join(os.WriteFile(s.outboxDir()+"/"+entry, nil, 0o600), durable.SyncDir(s.outboxDir())); err != nil {
		return err
	}
	if d := s.deliver(entry); d == nil || !s.outbox.await(ctx, d) {
		s.Log.Warn("a stored file is not on the channel yet, and will be sent when that can be done", "cid", id)
	}
	return nil
}

// deliver returns the attempt at an entry, which it starts if need be, or nil if too many run.
func (s *Server) deliver(entry string) *delivery {
	o := &s.outbox
	o.mu.Lock()
	defer o.mu.Unlock()
	if d := o.running[entry]; d != nil || len(o.running) >= maxDeliveries {
		return d
	}
	d := &delivery{done: make(chan struct{}), moved: time.Now()}
	o.running[entry] = d
	s.workers.Go(func() {
		defer close(d.done)
		d.err = s.publish(entry, func() {
			o.mu.Lock()
			defer o.mu.Unlock()
			d.moved = time.Now()
		})
		if d.err != nil && s.life.Err() == nil {
			s.Log.Warn("the channel did not take a stored file", "entry", entry, "err", d.err)
		}
		o.mu.Lock()
		defer o.mu.Unlock()
		delete(o.running, entry)
	})
	return d
}

func (s *Server) publish(entry string, progress func()) error {
	channel, name, _ := strings.Cut(entry, ".")
	id, err := cid.Decode(name)
	if err == nil {
		err = s.Node.Publish(s.life, channel, id, progress)
	}
	if err != nil {
		return err
	}
	if err := os.Remove(s.outboxDir() + "/" + entry); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// await reports whether d succeeded. It gives up when d stalls, and sooner if
// others have, so that a channel that is down costs one wait and not one a file.
func (o *outbox) await(ctx context.Context, d *delivery) bool {
	patience := stall
	o.mu.Lock()
	for _, other := range o.running {
		if time.Since(other.moved) >= stall {
			patience = stall / 20
		}
	}
	o.mu.Unlock()
	for left := patience; left > 0; {
		select {
		case <-d.done:
			return d.err == nil
		case <-ctx.Done():
			return false
		case <-time.After(left):
		}
		o.mu.Lock()
		left = patience - time.Since(d.moved)
		o.mu.Unlock()
	}
	return false
}

// retryDeliveries empties the outbox, one file at a time, while the server runs.
func (s *Server) retryDeliveries() {
	for pause := firstRetry; ; {
		select {
		case <-time.After(pause):
		case <-s.life.Done():
			return
		}
		entries, _ := os.ReadDir(s.outboxDir()) // it is missing until first used
		failed := false
		for _, entry := range entries {
			d := s.deliver(entry.Name())
			if d != nil {
				<-d.done
			}
			if failed = failed || d == nil || d.err != nil; s.life.Err() != nil {
				return
			}
		}
		if pause = min(2*pause, lastRetry); !failed {
			pause = firstRetry
		}
	}
}
