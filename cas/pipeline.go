package cas

import (
	"sync"
	"sync/atomic"

	"github.com/surety-store/surety/cas/internal/disk"
)

// laneDepth is how many chunks a lane of a pipeline may fall behind.
const laneDepth = 6

// lane takes all the bytes of a file in order. It must not keep them.
type lane func([]byte)

// pipeline passes each chunk of a file through several lanes and to the disk at
// once. The first chunk is handled in place, so a small file starts no goroutine.
// One goroutine feeds it.
type pipeline struct {
	lanes []lane
	out   sink
	room  *grant // that out spends; nil outside the store
	spare sink   // a second copy, whose failure is not the pipeline's

	queues  []chan *chunk
	begun   bool
	running sync.WaitGroup
}

type chunk struct {
	data, buf []byte
	inPlace   bool // out has it already
	users     atomic.Int32
}

func (c *chunk) release() {
	if c.users.Add(-1) == 0 {
		recycle(c.buf)
	}
}

// feed passes data on and then recycles buf, in which data may lie. The error
// may come from an earlier chunk.
func (p *pipeline) feed(data, buf []byte) error { return p.pass(&chunk{data: data, buf: buf}) }

func (p *pipeline) pass(c *chunk) error {
	if p.room != nil && !c.inPlace && len(c.data) > 0 {
		if err := p.room.spend(int64(len(c.data))); err != nil {
			return err
		}
	}
	if p.begun && p.queues == nil {
		p.start()
	}
	for _, s := range [...]*sink{&p.out, &p.spare} {
		if s.Writer != nil && p.begun {
			s.unwritten.Add(1)
		} else if s.Writer != nil {
			s.write([]*chunk{c}, s == &p.out)
		}
	}
	if !p.begun {
		p.begun = true
		for _, l := range p.lanes {
			l(c.data)
		}
	}
	c.users.Store(int32(len(p.queues)) + 1)
	for _, q := range p.queues {
		q <- c
	}
	c.release()
	return p.out.failure()
}

func (p *pipeline) start() {
	queue := func(serve func(chan *chunk)) {
		q := make(chan *chunk, laneDepth)
		p.queues = append(p.queues, q)
		p.running.Go(func() { serve(q) })
	}
	for _, s := range [...]*sink{&p.out, &p.spare} {
		if s.Writer != nil {
			queue(func(q chan *chunk) { s.serve(q, s == &p.out) })
		}
	}
	for _, l := range p.lanes {
		queue(func(q chan *chunk) {
			for c := range q {
				l(c.data)
				c.release()
			}
		})
	}
}

// finish waits for the lanes. It must be called once, also after an error.
func (p *pipeline) finish() error {
	for _, q := range p.queues {
		close(q)
	}
	p.running.Wait()
	return p.out.failure()
}

// sink writes a pipeline's chunks to a file. The zero value has none.
type sink struct {
	*disk.Writer
	written   func() // may be nil
	unwritten sync.WaitGroup
	err       atomic.Pointer[error]
}

// serve writes all the chunks that wait in one go, so a slower disk gets larger writes.
func (s *sink) serve(q chan *chunk, resumes bool) {
	var run []*chunk
	for first := range q {
		run = append(run[:0], first)
		for range len(q) {
			run = append(run, <-q)
		}
		s.write(run, resumes)
		for _, c := range run {
			c.release()
			s.unwritten.Done()
		}
	}
}

// write passes over the chunks that are in place, if the sink resumes.
func (s *sink) write(run []*chunk, resumes bool) {
	if s.written != nil {
		defer s.written()
	}
	var pieces [][]byte
	for i, c := range run {
		if s.failure() != nil {
			return
		} else if resumes && c.inPlace {
			s.Skip(len(c.data))
			continue
		}
		if pieces = append(pieces, c.data); i+1 == len(run) || run[i+1].inPlace {
			if err := s.WriteAll(pieces); err != nil {
				s.err.Store(&err)
			}
			pieces = nil
		}
	}
}

func (s *sink) failure() error {
	if err := s.err.Load(); err != nil {
		return *err
	}
	return nil
}
