package bitswap

import (
	"context"
	"io"
	"sync"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/p2p"
)

// A Lender has blocks, and knows who may have them.
type Lender interface {
	// Lends reports whether the block is here, and p may have it.
	Lends(p peer.ID, id cid.Cid) bool
	// Lend writes header, given the block's size, and then the block. It writes
	// nothing unless p may have the block and it is sound.
	Lend(w io.Writer, p peer.ID, id cid.Cid, header func(size int) []byte) (sent bool, _ error)
}

// Server answers the wants of any peer that connects. It runs nothing while no
// one wants anything.
type Server struct {
	host    *p2p.Host
	lenders func() []Lender
	life    context.Context
	stop    context.CancelFunc
	tasks   sync.WaitGroup

	mu        sync.Mutex // also guards the borrowers' lists
	room      *sync.Cond // tells of a list that has become shorter
	borrowers map[peer.ID]*borrower
}

// Serve answers on the host, from the first of the lenders that will, until Close.
func Serve(host *p2p.Host, lenders func() []Lender) *Server {
	s := &Server{host: host, lenders: lenders, borrowers: map[peer.ID]*borrower{}}
	s.room = sync.NewCond(&s.mu)
	s.life, s.stop = context.WithCancel(context.Background())
	host.HandlePublic(Protocol, s.handle)
	return s
}

// Close returns once no lender is in use.
func (s *Server) Close() {
	s.mu.Lock()
	s.stop()
	s.room.Broadcast()
	s.mu.Unlock()
	s.tasks.Wait()
}

// handle has no deadline: a client keeps one stream for as long as it is connected.
func (s *Server) handle(stream network.Stream) {
	defer context.AfterFunc(s.life, func() { _ = stream.Reset() })()
	note := func(e entry) error { return s.note(stream.Conn(), e) }
	if err := (listener{want: note}).listen(stream); err != nil {
		_ = stream.Reset()
		return
	}
	_ = stream.Close()
}

// note waits for room in the peer's list, so that no want is lost.
func (s *Server) note(from network.Conn, e entry) error {
	p := from.RemotePeer()
	s.mu.Lock()
	defer s.mu.Unlock()
	for !e.cancel && s.life.Err() == nil && s.borrowers[p] != nil && len(s.borrowers[p].queue) >= maxQueued {
		s.room.Wait()
	}
	b := s.borrowers[p]
	switch {
	case s.life.Err() != nil || from.IsClosed():
		return network.ErrReset
	case e.cancel && b != nil:
		b.cancel(e.id)
	case e.cancel:
	case b != nil:
		b.add(e)
	default:
		b = newBorrower(s, p)
		b.add(e)
		s.borrowers[p] = b
		s.tasks.Go(b.run)
	}
	return nil
}
