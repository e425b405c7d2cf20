package bond

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/surety-store/surety/internal/fault"
)

func TestSelectionYieldsWhatItNames(t *testing.T) {
	seedRapid(t)
	rapid.Check(t, func(t *rapid.T) {
		serial := rapid.Map(rapid.IntRange(1, 200), func(n int) Serial { return Serial(n) })
		chosen, absent := rapid.SliceOf(serial).Draw(t, "chosen"), rapid.SliceOf(serial).Draw(t, "absent")
		from, last := serial.Draw(t, "from")-1, 201-serial.Draw(t, "last")
		runs, ok := Select(chosen...).runs()
		equal(t, "well formed", ok, true)

		l := newLedger(newMemory(), Block{})
		var want []content
		for n := range Serial(201) {
			equal(t, "has", runs.has(n), slices.Contains(chosen, n))
			if slices.Contains(absent, n) {
				continue
			}
			put(l, keyContents.bag(1).serial(n), content{Serial: n})
			if runs.has(n) && from <= n && n <= last {
				want = append(want, content{Serial: n})
			}
		}
		equal(t, "selected", slices.Collect(l.selected(1, runs, from, last)), want)
	})
}

func TestSelectionLimits(t *testing.T) {
	equal(t, "encoding", Select(300, 9, 7, 8, 8), Selection{7, 3, 0xa2, 2, 1})
	for _, s := range []Selection{nil, {1}, {1, 0x80}, Select(maxSerial), append(SelectAll(), 0, 1), Selection{}.withRun(1<<63, 1<<63)} {
		wantFault(t, s.check(), fault.Invalid, "empty or malformed")
	}
	var scattered []Serial
	for n := range Serial(50_000) {
		scattered = append(scattered, (n+1)*1e6)
	}
	w := newWorld(t, 1)
	w.refuse(w.owner, Move{4, 1, Select(scattered...)}, fault.NotFound, "none of these")
	w.refuse(w.owner, Delete{4, slices.Repeat(Selection{1}, maxSelection)}, fault.NotFound, "none of these")
	w.refuse(w.owner, Delete{4, slices.Repeat(Selection{1}, maxSelection+2)}, fault.Invalid, "too scattered")
}
