package tasks

import (
	"context"
	"sync"
)

// flights lets identical calculations share one run. The zero value is ready.
type flights struct {
	mu      sync.Mutex
	running map[flightName]*flight
}

type flightName struct {
	id      identity
	backend string
}

type flight struct {
	askers int // under the lock
	cancel context.CancelFunc
	landed chan struct{}
	answer answer
	err    error
}

// share returns what work does. For a calculation, work runs once for all who
// ask meanwhile, and is cancelled when the last of them leaves.
func (fs *flights) share(ctx context.Context, t Task, work func(context.Context) (answer, error)) (answer, error) {
	if t.function.Type != Pure {
		return work(ctx)
	}
	name := flightName{t.id, t.function.Backend}
	fs.mu.Lock()
	f := fs.running[name]
	if f == nil {
		shared, cancel := context.WithCancel(context.WithoutCancel(ctx))
		f = &flight{cancel: cancel, landed: make(chan struct{})}
		if fs.running == nil {
			fs.running = map[flightName]*flight{}
		}
		fs.running[name] = f
		go func() {
			defer close(f.landed)
			f.answer, f.err = work(shared)
			fs.mu.Lock()
			defer fs.mu.Unlock()
			fs.forget(name, f)
		}()
	}
	f.askers++
	fs.mu.Unlock()

	defer fs.leave(name, f)
	select {
	case <-f.landed:
		return f.answer, f.err
	case <-ctx.Done():
		return answer{}, context.Cause(ctx)
	}
}

// leave makes the last asker wait for the work to end, so that it outlives no request.
func (fs *flights) leave(name flightName, f *flight) {
	fs.mu.Lock()
	f.askers--
	last := f.askers == 0
	if last {
		fs.forget(name, f)
	}
	fs.mu.Unlock()
	if last {
		f.cancel()
		<-f.landed
	}
}

func (fs *flights) forget(name flightName, f *flight) {
	if fs.running[name] == f {
		delete(fs.running, name)
	}
}
