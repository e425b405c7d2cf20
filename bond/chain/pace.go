package chain

import (
	"sync/atomic"
	"time"

	"github.com/cometbft/cometbft/consensus"
	cmtp2p "github.com/cometbft/cometbft/p2p"
	cmtcons "github.com/cometbft/cometbft/proto/tendermint/consensus"
)

const (
	// awakeFor is how long after the last sign of activity polling stays fast.
	awakeFor = 250 * time.Millisecond
	// dozeFor is the pause between polls otherwise, unless activity cuts it short.
	dozeFor = 500 * time.Millisecond
)

// pacedReactor is the consensus reactor with its polling slowed while the
// ledger is idle. The reactor looks for something to send each peer every few
// milliseconds, in two goroutines, but there can be something new only after a
// peer's message or a signature of this node's own.
type pacedReactor struct {
	*consensus.Reactor
	active atomic.Pointer[time.Time]
	woken  signal
	moved  signal // a peer has told its height
}

func (r *pacedReactor) wake() {
	r.active.Store(new(time.Now()))
	r.woken.fire()
}

func (r *pacedReactor) AddPeer(p cmtp2p.Peer) {
	r.wake()
	r.Reactor.AddPeer(pacedPeer{p, r})
}

func (r *pacedReactor) Receive(e cmtp2p.Envelope) {
	r.Reactor.Receive(e)
	r.wake()
	if _, ok := e.Message.(*cmtcons.NewRoundStep); ok {
		r.moved.fire()
	}
}

// pacedPeer is a peer as the reactor's polling loops see it.
type pacedPeer struct {
	cmtp2p.Peer
	reactor *pacedReactor
}

// IsRunning opens each turn of those loops, so it is where they doze.
func (p pacedPeer) IsRunning() bool {
	woken := p.reactor.woken.wait()
	if time.Since(*p.reactor.active.Load()) > awakeFor {
		select {
		case <-woken:
		case <-p.Quit():
		case <-time.After(dozeFor):
		}
	}
	return p.Peer.IsRunning()
}
