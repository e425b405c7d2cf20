package chain

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/cometbft/cometbft/consensus"
	"github.com/cometbft/cometbft/libs/pubsub/query"
	cmtp2p "github.com/cometbft/cometbft/p2p"
	cmtcons "github.com/cometbft/cometbft/proto/tendermint/consensus"
	"github.com/cometbft/cometbft/types"
)

const (
	// pollEvery is the pause between polls for awakeFor after the last sign of activity.
	pollEvery = 10 * time.Millisecond
	awakeFor  = 250 * time.Millisecond
	// dozeFor is the pause otherwise. News cuts either short.
	dozeFor = 500 * time.Millisecond
	// turnsKey is where a peer keeps its turns.
	turnsKey = "surety.turns"
)

// pacedReactor is the consensus reactor with its polling driven by events. The
// reactor looks for something to send each peer in two goroutines, and has no
// pause of its own. There can be something new only after a vote, or a step of
// this node's or the peer's; the polls are for what that misses.
type pacedReactor struct {
	*consensus.Reactor
	active atomic.Pointer[time.Time]
	woken  signal
	moved  signal // a peer has told a new height
}

func (r *pacedReactor) wake() {
	r.active.Store(new(time.Now()))
	r.woken.fire()
}

// follow has this node's votes and steps wake the reactor, until the bus stops.
func (r *pacedReactor) follow(ctx context.Context, bus *types.EventBus) error {
	events, err := bus.SubscribeUnbuffered(ctx, "pace", query.All)
	if err != nil {
		return err
	}
	go func() {
		for {
			select {
			case e := <-events.Out():
				switch e.Data().(type) {
				case types.EventDataVote, types.EventDataRoundState:
					r.wake()
				}
			case <-events.Canceled():
				return
			}
		}
	}()
	return nil
}

func (r *pacedReactor) InitPeer(p cmtp2p.Peer) cmtp2p.Peer {
	p.Set(turnsKey, make(turns, 2))
	r.Reactor.InitPeer(r.pace(p))
	return p
}

func (r *pacedReactor) AddPeer(p cmtp2p.Peer) {
	r.wake()
	r.Reactor.AddPeer(r.pace(p))
}

func (r *pacedReactor) Receive(e cmtp2p.Envelope) {
	var known int64
	if state, ok := e.Src.Get(types.PeerStateKey).(*consensus.PeerState); ok {
		known = state.GetHeight()
	}
	r.Reactor.Receive(e)
	switch m := e.Message.(type) {
	case *cmtcons.NewRoundStep:
		if r.wake(); m.Height != known {
			r.moved.fire()
		}
	case *cmtcons.HasVote, *cmtcons.Vote: // the first leaves less to send, and the second is an event if it is new
	default:
		r.wake()
	}
}

// turns has a token for each polling loop that has just sent something, and may have more.
type turns chan struct{}

// pacedPeer is a peer as the reactor's polling loops see it.
type pacedPeer struct {
	cmtp2p.Peer
	reactor *pacedReactor
	turns   turns
}

func (r *pacedReactor) pace(p cmtp2p.Peer) pacedPeer {
	own, _ := p.Get(turnsKey).(turns)
	return pacedPeer{p, r, own}
}

func (p pacedPeer) Send(e cmtp2p.Envelope) bool {
	if !p.Peer.Send(e) {
		return false
	}
	select {
	case p.turns <- struct{}{}:
	default:
	}
	return true
}

// IsRunning opens each turn of those loops, so it is where they wait.
func (p pacedPeer) IsRunning() bool {
	woken, pause := p.reactor.woken.wait(), pollEvery
	if time.Since(*p.reactor.active.Load()) > awakeFor {
		pause = dozeFor
	}
	select {
	case <-p.turns:
	default:
		select {
		case <-woken:
		case <-p.Quit():
		case <-time.After(pause):
		}
	}
	return p.Peer.IsRunning()
}
