package bitswap

import (
	"bufio"
	"context"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"
)

const (
	// maxQueued is how many wants of one peer wait for an answer.
	maxQueued = 4096
	// missesPerSecond paces a peer's wants of what it cannot have, after a burst of maxQueued.
	missesPerSecond = 1000
	// The latest maxMissed of those are tried each retryEvery, so that a change
	// of rights reaches a client that waits. Kubo repeats them within missedFor.
	maxMissed  = 32
	retryEvery = 2 * time.Second
	missedFor  = time.Minute

	// writeChunk is how much must leave within writeTimeout: 13 kB/s.
	writeChunk   = 256 << 10
	writeTimeout = 20 * time.Second
	// bufferSize gathers small messages into one write.
	bufferSize = 32 << 10
)

// borrower is a peer that wants blocks. It gets one at a time.
type borrower struct {
	server *Server
	peer   peer.ID
	wake   chan struct{}

	queue  []cid.Cid // may list what is no longer in wants
	wants  map[cid.Cid]want
	missed []want
}

type want struct {
	entry
	since time.Time
}

func newBorrower(s *Server, p peer.ID) *borrower {
	return &borrower{server: s, peer: p, wake: make(chan struct{}, 1), wants: map[cid.Cid]want{}}
}

func (b *borrower) add(e entry) {
	old, queued := b.wants[e.id]
	b.cancel(e.id)
	if queued {
		e.onlyHave, e.sendDontHave = e.onlyHave && old.onlyHave, e.sendDontHave || old.sendDontHave
	} else {
		b.queue = append(b.queue, e.id)
	}
	b.wants[e.id] = want{e, time.Now()}
	signal(b.wake)
}

func (b *borrower) cancel(id cid.Cid) {
	delete(b.wants, id)
	b.missed = slices.DeleteFunc(b.missed, func(w want) bool { return w.id == id })
}

func (b *borrower) next() (want, bool) {
	b.server.mu.Lock()
	defer b.server.mu.Unlock()
	if len(b.queue) >= maxQueued {
		b.server.room.Broadcast()
	}
	for len(b.queue) > 0 {
		w, ok := b.wants[b.queue[0]]
		if b.queue = b.queue[1:]; ok {
			delete(b.wants, w.id)
			return w, true
		}
	}
	return want{}, false
}

func (b *borrower) miss(w want) {
	b.server.mu.Lock()
	defer b.server.mu.Unlock()
	if _, again := b.wants[w.id]; !again && time.Since(w.since) < missedFor {
		w.sendDontHave = false
		b.missed = append(b.missed[max(0, len(b.missed)+1-maxMissed):], w)
	}
}

// retry queues what was missed. If nothing is wanted, the borrower leaves the server.
func (b *borrower) retry() (wanted bool) {
	b.server.mu.Lock()
	defer b.server.mu.Unlock()
	var again []cid.Cid // ahead of newer wants, which they would push out of missed
	for _, w := range b.missed {
		again, b.wants[w.id] = append(again, w.id), w
	}
	if b.queue, b.missed = append(again, b.queue...), nil; len(b.queue) == 0 {
		delete(b.server.borrowers, b.peer)
	}
	return len(b.queue) > 0
}

func (b *borrower) run() {
	s := b.server
	for {
		stream, err := s.host.OpenPublic(s.life, b.peer, Protocol)
		if err == nil && b.serveAndClose(stream) == nil {
			return
		}
		s.mu.Lock()
		// What it has asked on a new connection must not go down with the old.
		back := err == nil && stream.Conn().IsClosed() && s.host.Connected(b.peer)
		if !back {
			delete(s.borrowers, b.peer)
			s.room.Broadcast()
		}
		if s.mu.Unlock(); !back {
			return
		}
	}
}

func (b *borrower) serveAndClose(stream network.Stream) error {
	defer context.AfterFunc(b.server.life, func() { _ = stream.Reset() })()
	if err := b.serve(stream); err != nil {
		_ = stream.Reset()
		return err
	}
	_ = stream.SetDeadline(time.Now().Add(writeTimeout))
	_ = stream.Close()
	return nil
}

// serve returns nil once the borrower has left the server.
func (b *borrower) serve(stream network.Stream) error {
	ctx, out := b.server.life, bufio.NewWriterSize(deadlined{stream}, bufferSize)
	misses, tick := rate.NewLimiter(missesPerSecond, maxQueued), time.Tick(retryEvery)
	for ctx.Err() == nil && !stream.Conn().IsClosed() {
		if w, ok := b.next(); ok {
			found, err := b.answer(out, w)
			if err == nil && !found {
				b.miss(w)
				err = misses.Wait(ctx)
			}
			if err != nil {
				return err
			}
			continue
		}
		if err := out.Flush(); err != nil {
			return err
		}
		select {
		case <-b.wake:
		case <-ctx.Done():
		case <-tick:
			if !b.retry() {
				return nil
			}
		}
	}
	return network.ErrReset
}

func (b *borrower) answer(out *bufio.Writer, w want) (found bool, err error) {
	header := func(size int) []byte { return blockHeader(w.id, size) }
	for _, l := range b.server.lenders() {
		if w.onlyHave {
			found = l.Lends(b.peer, w.id)
		} else if found, err = l.Lend(out, b.peer, w.id, header); found || err != nil {
			return found, err
		}
		if found {
			break
		}
	}
	if found || w.sendDontHave {
		_, err = out.Write(presenceMessage(w.id, found))
	}
	return found, err
}

// deadlined fails a write to a peer that does not read.
type deadlined struct{ stream network.Stream }

func (d deadlined) Write(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		_ = d.stream.SetWriteDeadline(time.Now().Add(writeTimeout))
		var m int
		m, err = d.stream.Write(p[n:min(len(p), n+writeChunk)])
		n += m
	}
	return n, err
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
