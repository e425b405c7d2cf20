package chain

import (
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/p2p"
)

const (
	// A node that is no provider seeks minFollowed links, and keeps at most maxFollowed.
	minFollowed = 2
	maxFollowed = 3
	// slowDial is how long a dial may take before the next provider is tried beside it.
	slowDial = 500 * time.Millisecond
	// The wait between dials to one peer doubles from firstRedial to lastRedial.
	firstRedial = 100 * time.Millisecond
	lastRedial  = time.Second
	// shutOutAfter is how long providers must refuse this node before it
	// believes them. One may have yet to see the block in which it joined.
	shutOutAfter = 2 * time.Second
)

// dialer decides whom to dial.
type dialer struct {
	self  peer.ID
	peers map[peer.ID]*attempts
}

// attempts is the record of the dials to one peer.
type attempts struct {
	busy    bool      // a dial, or the link it made, has not ended
	last    time.Time // when it began, or else when it ended
	wait    time.Duration
	refused time.Time // since when the peer says that this node is no member
}

func newDialer(self peer.ID) *dialer { return &dialer{self: self, peers: map[peer.ID]*attempts{}} }

// plan returns the peers to dial now, and whether the links are enough
// without them. It seeks a link to all of the providers and hubs, or to a few,
// in which case it cuts those to spare.
func (d *dialer) plan(providers map[peer.ID]bool, hubs []peer.ID, links map[peer.ID]*link, all bool) (dial []peer.ID, enough bool) {
	known := maps.Clone(providers)
	for _, p := range hubs {
		known[p] = true
	}
	delete(known, d.self)
	maps.DeleteFunc(d.peers, func(p peer.ID, a *attempts) bool { return !known[p] && !a.busy })

	var linked []*link
	var due []peer.ID
	var dialling int
	for p := range known {
		if d.peers[p] == nil {
			d.peers[p] = &attempts{}
		}
		switch a := d.peers[p]; {
		case links[p] != nil:
			linked = append(linked, links[p])
		case a.busy && time.Since(a.last) < slowDial:
			dialling++
		case !a.busy && time.Since(a.last) >= a.wait:
			due = append(due, p)
		}
	}
	want := len(known)
	if !all {
		want = min(want, minFollowed)
		cutSpare(linked)
	}
	// Chance spreads followers over the providers; those that failed come last.
	rand.Shuffle(len(due), func(i, j int) { due[i], due[j] = due[j], due[i] })
	slices.SortStableFunc(due, func(p, q peer.ID) int { return d.peers[p].last.Compare(d.peers[q].last) })
	dial = due[:max(0, min(len(due), want-len(linked)-dialling))]
	for _, p := range dial {
		d.peers[p].busy, d.peers[p].last = true, time.Now()
	}
	return dial, len(linked) >= want
}

// cutSpare cuts the newest of the links that this node dialled past maxFollowed.
func cutSpare(links []*link) {
	own := slices.DeleteFunc(slices.Clone(links), func(l *link) bool { return !l.outbound })
	slices.SortFunc(own, func(a, b *link) int { return a.since.Compare(b.since) })
	for _, l := range own[min(len(own), maxFollowed):] {
		l.cut()
	}
}

// ended notes the outcome of a dial: nil if it made a link, which has now ended.
func (d *dialer) ended(p peer.ID, err error) {
	a := d.peers[p]
	if err == nil && time.Since(a.last) > lastRedial {
		a.wait = 0
	}
	a.busy, a.last = false, time.Now()
	a.wait = min(max(2*a.wait, firstRedial), lastRedial)
	a.wait -= rand.N(a.wait / 4) // so that two peers do not keep step
	if !p2p.IsRefusal(err) {
		a.refused = time.Time{}
	} else if a.refused.IsZero() {
		a.refused = a.last
	}
}

// shutOut reports whether some provider keeps refusing this node.
func (d *dialer) shutOut() bool {
	for _, a := range d.peers {
		if !a.refused.IsZero() && a.last.Sub(a.refused) >= shutOutAfter {
			return true
		}
	}
	return false
}
