package peering

import (
	"bytes"
	"context"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/stream"
)

// readByte reads one byte of the nth leaf, which takes two blocks.
func readByte(t *testing.T, src cas.Source, o cas.Object, data []byte, leaf int64) {
	t.Helper()
	var got bytes.Buffer
	ok(t, cas.Read(t.Context(), src, o.CID, leaf*mib, leaf*mib+1, &got))
	if !bytes.Equal(got.Bytes(), data[leaf*mib:][:1]) {
		t.Fatalf("leaf %d came back with other bytes", leaf)
	}
}

// owed counts the requests that a session has open at p.
func (n *session) owed(p peer.ID) int {
	n.mu.Lock()
	defer n.mu.Unlock()
	if l := n.links[p]; l != nil {
		return len(l.flights)
	}
	return 0
}

func TestStalledSourceIsPassedOver(t *testing.T) {
	w := newWorld(t, 2)
	sound, stalled, reader := w.providers[0], w.providers[1], w.addMember()
	data := random(20, 8*mib)
	object := sound.put(data, 2)
	reader.syncWith(sound)
	// The search does not end, as when it waits for the stalled source too.
	open := func(from ...*testNode) *session {
		n := reader.newSession(t.Context(), "f", func(ctx context.Context, add func(source)) {
			for _, p := range from {
				add(source{peer: p.self, root: object.CID, size: object.Size})
			}
			<-ctx.Done()
		}, nil)
		t.Cleanup(func() { n.close() })
		return n
	}
	resumed := make(chan struct{})
	resume := sync.OnceFunc(func() { close(resumed) })
	defer resume()
	stalled.onSend(func(_ peer.ID, _ cid.Cid, data []byte) ([]byte, error) {
		<-resumed
		return data, nil
	})

	first := open(stalled, sound)
	eventually(t, "the stall is met", func() bool {
		readByte(t, first, object, data, 0)
		return reader.stalls.recent(stalled.self)
	})
	passedOver := func() bool {
		before, spared := first.owed(stalled.self), true
		for leaf := range int64(8) {
			later := open(stalled, sound)
			readByte(t, first, object, data, leaf)
			readByte(t, later, object, data, leaf)
			spared = spared && first.owed(stalled.self) <= before && later.owed(stalled.self) == 0
			later.close()
		}
		return spared
	}
	// On a busy machine the sound source can be late too, and then both are rightly asked.
	for tries := 1; !passedOver(); tries++ {
		if tries == 3 {
			t.Fatal("the stalled source was asked again, though another had the block")
		}
	}

	first.close()
	resume()
	readByte(t, open(stalled), object, data, 1)
	if reader.stalls.recent(stalled.self) {
		t.Fatal("a source that answers again is still passed over")
	}
}

func TestIdleSessionOutlivesItsStreams(t *testing.T) {
	w := newWorld(t, 1)
	holder, reader := w.providers[0], w.addMember()
	data := random(21, 2*mib)
	object := holder.put(data, 1)
	reader.syncWith(holder)
	var serving atomic.Pointer[stream.Conn]
	holder.server.Handle(blocksProtocol, func(ctx context.Context, c *stream.Conn) error {
		serving.Store(c)
		return holder.handleBlocks(ctx, c)
	})
	var searched atomic.Bool
	// A reset is all that the reader sees of an idle timeout, or of a restart.
	cut := func() {
		eventually(t, "a stream is open", func() bool { return searched.Load() && serving.Load() != nil })
		serving.Swap(nil).Reset()
	}
	n := reader.newSession(t.Context(), "f", func(_ context.Context, add func(source)) {
		add(source{peer: holder.self, root: object.CID, size: object.Size})
		searched.Store(true)
	}, nil)
	defer n.close()
	for leaf := range int64(2) { // before the source has given anything, and after
		cut()
		readByte(t, n, object, data, leaf)
	}
}
