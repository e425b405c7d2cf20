package peering

import (
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/cas"
)

func TestSilentSourceIsRelievedOnceTheOthersRunDry(t *testing.T) {
	for _, c := range []struct {
		silence, gap time.Duration
		queued, want int
	}{
		{silence: time.Second, want: 1},
		{silence: time.Second, queued: 1},
		{silence: time.Second, gap: time.Second / 2},
		{silence: time.Second / 2},
	} {
		n := &session{svc: &Service{}, links: map[peer.ID]*link{}}
		n.wake, n.svc.stalls.last = sync.NewCond(&n.mu), map[peer.ID]time.Time{}
		now, owed := time.Now(), &wanted{Want: cas.Want{Size: mib}, flying: 1}
		since := now.Add(-c.silence)
		owed.asked = since
		sound := &link{source: source{peer: "sound"}, session: n, heard: now, window: window{size: maxWindow, gap: c.gap, brisk: true}}
		n.links["sound"], n.links["silent"] = sound, &link{source: source{peer: "silent"}, session: n, heard: since, flights: []flight{{owed, since}}}
		for range c.queued {
			n.queue = append(n.queue, &wanted{})
		}
		if sound.take(nil, now); owed.flying-1 != c.want {
			t.Errorf("%+v: %d links have asked for the block", c, owed.flying)
		}
	}
}
