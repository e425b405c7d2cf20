package stream

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/semaphore"

	"github.com/surety-store/surety/internal/wait"
	"github.com/surety-store/surety/p2p"
)

// maxPerPeer bounds the requests that one peer has open at one service.
const maxPerPeer = 128

// Server runs a service's handlers and background tasks, and ends them together.
type Server struct {
	net  *p2p.Channel
	log  *slog.Logger
	life context.Context
	stop context.CancelFunc

	mu    sync.Mutex
	tasks sync.WaitGroup
	open  map[peer.ID]*requests
}

// requests are those that one peer has open.
type requests struct {
	count  int
	memory *semaphore.Weighted
}

// NewServer returns a Server for the members of a channel.
func NewServer(net *p2p.Channel, log *slog.Logger) *Server {
	s := &Server{net: net, log: log, open: map[peer.ID]*requests{}}
	s.life, s.stop = context.WithCancel(context.Background())
	return s
}

// Wait blocks until ctx ends, then ends every handler and task and waits for them.
func (s *Server) Wait(ctx context.Context) {
	<-ctx.Done()
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.tasks.Wait()
}

// Go runs task in the background, and reports false if the server has ended.
func (s *Server) Go(task func(context.Context)) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.life.Err() != nil {
		return false
	}
	s.tasks.Go(func() { task(s.life) })
	return true
}

// Handle serves a protocol. The stream is closed when the handler succeeds,
// and reset when it fails or the server ends.
func (s *Server) Handle(protocol string, handler func(context.Context, *Conn) error) {
	s.net.Handle(protocol, func(stream network.Stream) {
		c := newConn(stream)
		started := s.Go(func(ctx context.Context) {
			defer s.count(c.Peer, -1)
			open := s.count(c.Peer, +1)
			if open.count > maxPerPeer {
				c.Reset()
				return
			}
			c.lease = lease{ctx: ctx, memory: open.memory}
			defer c.lease.end()
			defer context.AfterFunc(ctx, c.Reset)()
			if err := handler(ctx, c); err != nil {
				s.log.Debug("request failed", "protocol", protocol, "peer", c.Peer, "err", err)
				c.Reset()
				return
			}
			_ = stream.Close()
		})
		if !started {
			c.Reset()
		}
	})
}

func (s *Server) count(p peer.ID, delta int) requests {
	s.mu.Lock()
	defer s.mu.Unlock()
	open := s.open[p]
	if open == nil {
		open = &requests{memory: semaphore.NewWeighted(memoryPerPeer)}
		s.open[p] = open
	}
	if open.count += delta; open.count == 0 {
		delete(s.open, p)
	}
	return *open
}

// Sleep waits for d, and reports false if ctx ended first.
func Sleep(ctx context.Context, d time.Duration) bool { return wait.Sleep(ctx, d) == nil }
