package chain

import (
	"bytes"
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/p2p"
)

const (
	positionProtocol = "position/1"
	// maxSurveyed is the most peers asked at once.
	maxSurveyed = 64
	// surveyGrace is how long the others may take once one peer has what is sought.
	surveyGrace = 100 * time.Millisecond
)

// position is where a node's ledger stands. Each side of a survey sends its own.
type position struct {
	Era    Recovery    `cbor:"1,keyasint,omitempty"` // that it follows
	Offer  Recovery    `cbor:"2,keyasint,omitempty"` // a later one that it has heard of
	Base   bond.Height `cbor:"3,keyasint,omitempty"` // its first block of that era
	Height bond.Height `cbor:"4,keyasint,omitempty"` // and its last
	Live   bool        `cbor:"5,keyasint,omitempty"` // it expects more
	Voted  bond.Height `cbor:"6,keyasint,omitempty"` // the last block that its vote may have made final
}

// answer is a peer's position, in an era that the owner signed.
type answer struct {
	position
	peer peer.ID
	era  *era
}

func (c *Chain) position(net *p2p.Channel) position {
	e, tip := c.era.Load(), c.tip.Load()
	p := position{Era: e.recovery}
	if offer := c.offer(); offer != nil {
		p.Offer = offer.recovery
	}
	if tip.in(e) {
		p.Base, p.Height, p.Live = bond.Height(tip.replica.disk.blocks.Base()), tip.head.Height, c.live(net)
		p.Voted = c.signer.reached()
	}
	return p
}

// live reports whether blocks still come, and enough validators are in reach to make more.
func (c *Chain) live(net *p2p.Channel) bool {
	tip := c.tip.Load()
	active, _ := bond.NewView(tip).Active() // a failing disk is not live
	var reached, total int64
	for _, m := range active {
		var power int64
		power, total = tip.power(m.Validator)
		if m.Node == c.node && c.signer.free(tip.head.Height) || net.Connected(m.Node) {
			reached += power
		}
	}
	return 3*reached > 2*total && !c.stalled() && !c.restoring()
}

func (c *Chain) stalled() bool { return time.Since(*c.movedAt.Load()) > stalledAfter }

func (c *Chain) servePosition(net *p2p.Channel) func(context.Context, network.Stream) {
	return func(_ context.Context, s network.Stream) {
		defer s.Close()
		_ = s.SetDeadline(time.Now().Add(linkTimeout))
		if _, err := c.readPosition(s); err == nil {
			_ = codec.Write(s, c.position(net)) // the asker notices
		}
	}
}

func (c *Chain) readPosition(s network.Stream) (a answer, err error) {
	a.peer = s.Conn().RemotePeer()
	if a.position, err = codec.Read[position](s, 3*maxRecovery); err != nil {
		return a, err
	}
	if _, err := c.hear(a.Offer); err != nil {
		return a, err
	}
	a.era, err = c.hear(a.Era)
	return a, err
}

func (c *Chain) ask(ctx context.Context, net *p2p.Channel, p peer.ID) (answer, error) {
	s, err := net.Open(ctx, p, positionProtocol)
	if err != nil {
		return answer{}, err
	}
	defer s.Close()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	if err := codec.Write(s, c.position(net)); err != nil {
		return answer{}, err
	}
	return c.readPosition(s)
}

// survey returns the positions of those peers that answer, the highest first.
// It stops waiting soon after an answer that is enough.
func (c *Chain) survey(ctx context.Context, net *p2p.Channel, peers []peer.ID, enough func(answer) bool) (answers []answer) {
	ctx, cancel := context.WithTimeout(ctx, linkTimeout)
	defer cancel()
	results := make(chan *answer)
	for _, p := range peers {
		go func() {
			if a, err := c.ask(ctx, net, p); err == nil {
				results <- &a
			} else {
				results <- nil
			}
		}()
	}
	for range peers {
		if a := <-results; a != nil {
			if answers = append(answers, *a); enough(*a) {
				time.AfterFunc(surveyGrace, cancel)
			}
		}
	}
	rand.Shuffle(len(answers), func(i, j int) { answers[i], answers[j] = answers[j], answers[i] })
	slices.SortStableFunc(answers, func(a, b answer) int { return cmp.Compare(b.Height, a.Height) })
	return answers
}

// acquaintances returns the hubs, and then other members: those that are
// connected or, with all set, any. It returns maxSurveyed at most.
func (c *Chain) acquaintances(net *p2p.Channel, all bool) []peer.ID {
	peers := net.Hubs()
	var rest []peer.ID
	for _, known := range c.contacts.all() {
		switch p := known.Node; {
		case p == c.node || slices.Contains(peers, p):
		case net.Connected(p):
			peers = append(peers, p)
		case all:
			rest = append(rest, p)
		}
	}
	peers = append(peers, rest...)
	return peers[:min(len(peers), maxSurveyed)]
}

func (a answer) in(e *era) bool { return bytes.Equal(a.era.recovery, e.recovery) }
