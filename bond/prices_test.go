package bond

import (
	"testing"
	"time"
)

func TestTwoThirdsChangeAPrice(t *testing.T) {
	for providers, needed := range map[int]int{1: 1, 2: 2, 3: 2, 4: 3} {
		w := checkedWorld(t, providers)
		for _, p := range w.providers[:needed-1] {
			w.do(p, Vote{"download", 5})
			w.do(p, Vote{"download", 5})
		}
		last := w.providers[needed-1]
		if needed > 1 {
			w.do(last, Vote{"download", 6})
		}
		equal(t, "price before the last vote", w.prices().Download, 1)
		equal(t, "events", kinds(w.do(last, Vote{"download", 5})), []EventKind{SettingsChanged})
		equal(t, "price", w.prices().Download, 5)
		equal(t, "ballots", w.store.keys(keyBallots), nil)
	}
}

func TestVotesThatEnd(t *testing.T) {
	for name, end := range map[string]func(*world, actor){
		"expired":    func(w *world, _ actor) { w.advance(time.Millisecond) },
		"taken back": func(w *world, p actor) { w.do(p, Vote{"disk", 1}) },
		"replaced":   func(w *world, p actor) { w.do(p, Vote{"disk", 9}) },
		"voter left": func(w *world, p actor) { w.do(w.owner, Remove{Account: p.account}) },
	} {
		t.Run(name, func(t *testing.T) {
			w := checkedWorld(t, 3)
			p := w.providers
			w.do(p[2], Vote{"disk", 5})
			w.advance(voteLife - time.Millisecond)
			equal(t, "ballots", must(w.Ballots(w.block.Time)), []Ballot{{"disk", 5, p[2].account, w.block.Time + 1}})
			end(w, p[2])
			w.do(p[0], Vote{"disk", 5})
			equal(t, "price", w.prices().Disk, 1)
			w.do(p[1], Vote{"disk", 5})
			equal(t, "price", w.prices().Disk, 5)
		})
	}
}
