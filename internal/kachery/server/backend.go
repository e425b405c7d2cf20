package server

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/tasks"
)

const (
	// A backend that stops polling is taken for gone after idleGrace, or after
	// busyGrace if it has jobs, which may be what keeps it.
	idleGrace, busyGrace = 10 * time.Second, 2 * time.Minute
	// maxOffers bounds the different sets of functions that are served at once.
	maxOffers = 256
)

// backends is what clients serve. A backend has no session: it repeats a long
// poll that lists its functions, and the offer of those lasts while it does.
type backends struct {
	mu      sync.Mutex
	offers  map[string]*offer // by channel and functions
	taken   map[string]*job   // by ID; handed to a backend and not yet answered
	uploads map[string]*upload
}

// offer is one backend's functions on one channel.
type offer struct {
	key, channel string
	stop         context.CancelFunc
	ready        chan struct{} // closed once made or err is set
	made         *tasks.Offer
	err          error

	// Under the lock.
	polls    int
	lastPoll time.Time
}

type job struct {
	*tasks.Job
	offer   *offer
	result  []byte
	refusal string // why its result was not taken, which the client does not pass on
}

type registration struct {
	Functions []struct {
		Channel string `json:"channelName"`
		ID      string `json:"taskFunctionId"`
		Type    string `json:"taskFunctionType"`
	} `json:"taskFunctions"`
	Backend string       `json:"backendId"`
	Wait    milliseconds `json:"timeoutMsec"`
}

type requestedTask struct {
	Channel  string          `json:"channelName"`
	Backend  *string         `json:"backendId"`
	ID       string          `json:"taskId"`
	Hash     cas.SHA1        `json:"taskHash"`
	Function string          `json:"taskFunctionId"`
	Args     json.RawMessage `json:"kwargs"`
	Type     string          `json:"taskFunctionType"`
}

type requestedTasks struct {
	outcome
	Tasks []requestedTask `json:"requestedTasks"`
}

// registerFunctions answers with the jobs that wait, or else with the first that comes.
func (s *Server) registerFunctions(ctx context.Context, in registration) (requestedTasks, error) {
	byChannel := map[string][]client.TaskFunction{}
	for _, f := range in.Functions {
		byChannel[f.Channel] = append(byChannel[f.Channel], client.TaskFunction{ID: f.ID, Type: f.Type, Backend: in.Backend})
	}
	var offers []*offer
	defer func() { s.backends.endPoll(offers, ctx.Err() != nil) }()
	for channel, functions := range byChannel {
		o, err := s.beginPoll(channel, functions)
		if err != nil {
			return requestedTasks{}, err
		}
		offers = append(offers, o)
	}
	waiting, stop := context.WithTimeout(ctx, in.Wait.duration())
	defer stop()
	found := make([][]requestedTask, len(offers))
	var g errgroup.Group
	for i, o := range offers {
		g.Go(func() (err error) {
			defer stop()
			select {
			case <-o.ready:
				found[i], err = s.backends.take(waiting, stop, o)
			case <-ctx.Done():
			}
			return err
		})
	}
	err := g.Wait()
	if all := slices.Concat(found...); len(all) > 0 {
		return requestedTasks{success(), all}, nil
	}
	return requestedTasks{success(), []requestedTask{}}, err
}

// beginPoll returns the offer of these functions, which it starts if need be.
func (s *Server) beginPoll(channel string, functions []client.TaskFunction) (*offer, error) {
	b, key := &s.backends, fmt.Sprintf("%q %q", channel, functions)
	b.mu.Lock()
	defer b.mu.Unlock()
	o := b.offers[key]
	if o == nil {
		if len(b.offers) >= maxOffers {
			return nil, fault.Refused.Errorf("this node has %d backends already", maxOffers)
		}
		ctx, stop := context.WithCancel(s.life)
		o = &offer{key: key, channel: channel, stop: stop, ready: make(chan struct{})}
		b.offers[key] = o
		s.workers.Go(func() {
			o.made, o.err = s.Node.OfferTasks(ctx, channel, functions)
			if close(o.ready); o.err == nil {
				<-ctx.Done()
				o.made.Close()
			}
		})
	}
	o.polls++
	return o, nil
}

// dropLocked ends an offer, which fails the jobs that it has.
func (b *backends) dropLocked(o *offer) {
	o.stop()
	if b.offers[o.key] == o {
		delete(b.offers, o.key)
	}
	for id, j := range b.taken {
		if j.offer == o {
			delete(b.taken, id)
		}
	}
}

// take waits for a job, and then calls stopWaiting and adds those that are queued behind it.
func (b *backends) take(waiting context.Context, stopWaiting func(), o *offer) (found []requestedTask, _ error) {
	err := o.err
	for err == nil {
		var j *tasks.Job
		if j, err = o.made.Next(waiting); err != nil {
			break
		}
		stopWaiting()
		task := requestedTask{Channel: o.channel, ID: j.ID, Hash: j.Fingerprint, Function: j.Function, Args: j.Args, Type: j.Type}
		if j.Backend != "" {
			task.Backend = &j.Backend
		}
		found = append(found, task)
		b.mu.Lock()
		b.taken[j.ID] = &job{Job: j, offer: o}
		b.mu.Unlock()
	}
	if o.err == nil && errors.Is(err, waiting.Err()) {
		return found, nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.dropLocked(o) // the next poll makes it anew
	return nil, err
}

// endPoll ends an offer at once if its last poll broke off: the backend has died.
func (b *backends) endPoll(offers []*offer, broken bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, o := range offers {
		if o.polls, o.lastPoll = o.polls-1, time.Now(); broken && o.polls == 0 {
			b.dropLocked(o)
		}
	}
}

func (b *backends) expire(now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	busy := map[*offer]bool{}
	for _, j := range b.taken {
		busy[j.offer] = true
	}
	for _, o := range b.offers {
		if silent := now.Sub(o.lastPoll); o.polls == 0 && (silent > busyGrace || silent > idleGrace && !busy[o]) {
			b.dropLocked(o)
		}
	}
	for token, u := range b.uploads {
		if now.After(u.expires) {
			delete(b.uploads, token)
		}
	}
}
