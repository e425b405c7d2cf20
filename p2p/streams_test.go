package p2p

import (
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
)

func TestStreamWaitsForItsChannelToOpen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := &Channel{host: &Host{handlers: map[protocol.ID]network.StreamHandler{}}, tasks: newTasks(), opened: make(chan struct{})}
		defer c.tasks.cancel()
		var served atomic.Bool
		c.serve("early", func(network.Stream) { served.Store(true) })
		go c.host.handler("early")(nil)
		if synctest.Wait(); served.Load() {
			t.Error("a stream reached a channel that was still being made")
		}
		close(c.opened)
		if synctest.Wait(); !served.Load() {
			t.Error("the stream was lost")
		}
	})
}
