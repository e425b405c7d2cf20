package history

import (
	"slices"
	"time"
)

// Tally sums up one verb's requests, without the final checks. Times are of those that succeeded.
type Tally struct {
	OK, Failed           int
	Median, P95, Slowest time.Duration
}

// Tally sums up the requests of one verb.
func (h *History) Tally(verb Verb) (t Tally) {
	var times []time.Duration
	for _, op := range h.Ops {
		switch {
		case op.Verb != verb || op.Final:
		case op.OK():
			times = append(times, op.End-op.Start)
		default:
			t.Failed++
		}
	}
	if t.OK = len(times); t.OK > 0 {
		slices.Sort(times)
		t.Median, t.P95, t.Slowest = times[t.OK/2], times[t.OK*95/100], times[t.OK-1]
	}
	return t
}
