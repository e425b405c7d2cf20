package link

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// mostRuns is how many reads can be on their way in one direction of a proxied connection.
const mostRuns = 1 << 16

// Proxy delays and counts TCP connections between other processes. Unlike a
// Network it allocates nothing for the bytes, so it takes little from a benchmark.
// Only Returned may be called concurrently with other methods.
type Proxy struct {
	// Delay is added in each direction.
	Delay time.Duration
	// Buffer is the most bytes on their way in one direction of a connection.
	Buffer int

	returned atomic.Int64
	stops    []func()
	running  sync.WaitGroup

	mu    sync.Mutex
	spare [][]byte // a sync.Pool would let the collector take them
}

// Forward joins each connection that l accepts to target, until Close.
func (p *Proxy) Forward(l net.Listener, target string) {
	ctx, cancel := context.WithCancel(context.Background())
	p.stops = append(p.stops, func() {
		cancel()
		_ = l.Close()
	})
	p.running.Go(func() {
		for {
			near, err := l.Accept()
			if err != nil {
				return
			}
			p.running.Go(func() { p.join(ctx, near.(*net.TCPConn), target) })
		}
	})
}

// Returned is how many bytes the targets have sent.
func (p *Proxy) Returned() int64 { return p.returned.Load() }

// Close ends the listeners and every connection.
func (p *Proxy) Close() {
	for _, stop := range p.stops {
		stop()
	}
	p.running.Wait()
}

func (p *Proxy) join(ctx context.Context, near *net.TCPConn, target string) {
	defer near.Close()
	far, err := new(net.Dialer).DialContext(ctx, "tcp", target)
	if err != nil {
		return
	}
	ctx, end := context.WithCancel(ctx)
	defer end()
	context.AfterFunc(ctx, func() { _, _ = near.Close(), far.Close() })
	var both sync.WaitGroup
	both.Go(func() { p.pump(ctx, end, near, far.(*net.TCPConn), new(atomic.Int64)) })
	both.Go(func() { p.pump(ctx, end, far.(*net.TCPConn), near, &p.returned) })
	both.Wait()
}

// pump carries one direction through a ring, and calls end if dst takes no more.
func (p *Proxy) pump(ctx context.Context, end func(), src, dst *net.TCPConn, count *atomic.Int64) {
	ring := p.borrow()
	defer p.giveBack(ring)
	var held atomic.Int64
	runs, freed := make(chan run, mostRuns), make(chan struct{}, 1)
	var delivering sync.WaitGroup
	delivering.Go(func() {
		for r := range runs {
			_ = sleepUntil(ctx, r.arrives) // the write then fails
			if _, err := dst.Write(r.data); err != nil {
				end()
			}
			held.Add(-int64(len(r.data)))
			select {
			case freed <- struct{}{}:
			default:
			}
		}
		_ = dst.CloseWrite()
	})
	for at := 0; ; {
		room := min(len(ring)-int(held.Load()), len(ring)-at)
		if room == 0 {
			<-freed
			continue
		}
		size, err := src.Read(ring[at : at+room])
		if err != nil {
			break
		}
		held.Add(int64(size))
		count.Add(int64(size))
		runs <- run{ring[at : at+size], time.Now().Add(p.Delay)}
		at = (at + size) % len(ring)
	}
	close(runs)
	delivering.Wait()
}

func (p *Proxy) borrow() (ring []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.spare) > 0 {
		ring, p.spare = p.spare[0], p.spare[1:]
		return ring
	}
	// Its pages are touched now, or the first download would pay for them.
	ring = make([]byte, p.Buffer)
	for i := 0; i < len(ring); i += 4096 {
		ring[i] = 1
	}
	return ring
}

func (p *Proxy) giveBack(ring []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.spare = append(p.spare, ring)
}
