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
	out   *disk.Writer // may be nil
	room  *grant       // that its writes spend; nil outside the store

	queues    []chan *chunk
	begun     bool
	running   sync.WaitGroup
	unwritten sync.WaitGroup
	err       atomic.Pointer[error]
}

type chunk struct {
	data, buf []byte
	inPlace   bool // the file has it already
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
	if !p.begun {
		p.begun = true
		for _, l := range p.lanes {
			l(c.data)
		}
		if p.out != nil {
			p.write([]*chunk{c})
		}
		recycle(c.buf)
		return p.failure()
	}
	if p.queues == nil {
		p.start()
	}
	if p.out != nil {
		p.unwritten.Add(1)
	}
	c.users.Store(int32(len(p.queues)))
	for _, q := range p.queues {
		q <- c
	}
	return p.failure()
}

func (p *pipeline) start() {
	queue := func(serve func(chan *chunk)) {
		q := make(chan *chunk, laneDepth)
		p.queues = append(p.queues, q)
		p.running.Go(func() { serve(q) })
	}
	if p.out != nil {
		queue(p.writeAll)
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

// writeAll writes all the chunks that wait in one go, so a slower disk gets larger writes.
func (p *pipeline) writeAll(q chan *chunk) {
	var run []*chunk
	for first := range q {
		run = append(run[:0], first)
		for range len(q) {
			run = append(run, <-q)
		}
		p.write(run)
		for _, c := range run {
			c.release()
			p.unwritten.Done()
		}
	}
}

func (p *pipeline) write(run []*chunk) {
	var pieces [][]byte
	for i, c := range run {
		if p.failure() != nil {
			return
		} else if c.inPlace {
			p.out.Skip(len(c.data))
			continue
		}
		if pieces = append(pieces, c.data); i+1 == len(run) || run[i+1].inPlace {
			if err := p.out.WriteAll(pieces); err != nil {
				p.err.Store(&err)
			}
			pieces = nil
		}
	}
}

func (p *pipeline) failure() error {
	if err := p.err.Load(); err != nil {
		return *err
	}
	return nil
}

// awaitWrites returns once all that was fed can be read from the file.
func (p *pipeline) awaitWrites() { p.unwritten.Wait() }

// finish waits for the lanes. It must be called once, also after an error.
func (p *pipeline) finish() error {
	for _, q := range p.queues {
		close(q)
	}
	p.running.Wait()
	return p.failure()
}
