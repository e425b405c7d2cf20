package cas

import "testing"

type remoteSource struct {
	Source
	bytes int64
}

func (d *remoteSource) InFlight() int64 { return d.bytes }

func TestWindowWidensOnlyForAFarSource(t *testing.T) {
	far := &remoteSource{}
	w, taken := windowFor(far), int64(0)
	for _, step := range []struct{ inFlight, want int64 }{{0, windowSize}, {48 << 20, 64 << 20}, {0, 64 << 20}, {1 << 40, widestWindow}} {
		for far.bytes = step.inFlight; w.try(1 << 20); {
			taken += 1 << 20
		}
		equal(t, "asked ahead", taken, step.want)
	}
}
