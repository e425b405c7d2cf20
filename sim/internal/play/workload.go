package play

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/sim/internal/cluster"
	"github.com/surety-store/surety/sim/internal/history"
)

// openRequests is the most that one node has under way. Further ones wait.
const openRequests = 64

// step is one request of the workload. What it is about depends on what has
// been acknowledged by then.
type step struct {
	at   time.Duration
	verb history.Verb
	node string
	file string // that it puts
	size int64
	pick int
}

// plan draws the whole workload from the seed. Each verb's requests are spread
// evenly, each at a random time in its own part of the run.
func (p *play) plan() (steps []step) {
	w, writers := p.Workload, p.MemberNames()
	readers := slices.Concat(writers, p.ProviderNames())
	for i, rate := range []float64{w.Puts, w.Gets, w.Removes, w.Appends, w.Reads} {
		verb, by := history.Verbs[i], writers
		if verb == history.Get || verb == history.Read {
			by = readers
		}
		random, count := p.random(string(verb)), math.Ceil(rate*p.Duration.Seconds())
		for n := range int(count) {
			// There are as many files from 1 to 10 KiB as from 1 to 10 MiB.
			size := float64(w.MinSize) * math.Pow(float64(w.MaxSize)/float64(w.MinSize), random.Float64())
			steps = append(steps, step{
				at: time.Duration((float64(n) + random.Float64()) / count * float64(p.Duration)), verb: verb,
				node: by[random.IntN(len(by))], file: fmt.Sprint("file-", n+1), size: int64(size), pick: random.Int(),
			})
		}
	}
	slices.SortStableFunc(steps, func(a, b step) int { return cmp.Compare(a.at, b.at) })
	return steps
}

// work makes each request at its time, whether or not earlier ones have ended.
func (p *play) work(ctx context.Context) {
	var open sync.WaitGroup
	defer open.Wait()
	slots, start := map[string]chan struct{}{}, p.now()
	for _, s := range p.plan() {
		if !stream.Sleep(ctx, start+s.at-p.now()) {
			return
		}
		if slots[s.node] == nil {
			slots[s.node] = make(chan struct{}, openRequests)
		}
		slot := slots[s.node]
		open.Go(func() {
			slot <- struct{}{}
			defer func() { <-slot }()
			ctx, cancel := context.WithTimeout(ctx, p.Patience)
			defer cancel()
			p.take(ctx, s, p.cluster.Named(s.node)[0])
		})
	}
}

func (p *play) take(ctx context.Context, s step, n *cluster.Node) {
	files, feeds := p.kept(), p.allFeeds()
	switch s.verb {
	case history.Put:
		p.put(ctx, &file{name: s.file, size: s.size, owner: n})
	case history.Get:
		if len(files) > 0 {
			p.record(p.get(ctx, n, files[s.pick%len(files)], s.pick>>32&1 == 0))
		}
	case history.Remove:
		// The first stays, so that there is always something to lose.
		if len(files) > 1 {
			p.remove(ctx, files[1+s.pick%(len(files)-1)])
		}
	case history.Append:
		_, _ = p.append(ctx, n, p.feedOf(n)) // the history has it
	case history.Read:
		if len(feeds) > 0 {
			p.record(p.read(ctx, n, feeds[s.pick%len(feeds)]))
		}
	}
}

// attempt times a request, and fills in its outcome.
func (p *play) attempt(ctx context.Context, op *history.Op, n *cluster.Node, fn func(context.Context, *cluster.Life) error) error {
	op.Node, op.Start = n.Name, p.now()
	err := n.Do(ctx, func(ctx context.Context, l *cluster.Life) error {
		err := fn(ctx, l)
		if !n.Up() { // counted in here, since a node that stops waits for this
			p.roleOf(n).cutOff.Add(1)
		}
		return err
	})
	if op.End = p.now(); err != nil {
		op.Err = err.Error()
	}
	return err
}

func (p *play) record(op history.Op) {
	p.locked(func() { p.history.Ops = append(p.history.Ops, op) })
}
