package peering

import "time"

const (
	// A link's window is the bytes asked for and not yet received. It grows with
	// each good block, and bounds what a liar can waste. A larger one would not
	// be faster where TCP's own is at its default, of 4 to 6 MiB.
	firstWindow = 2 << 20
	maxWindow   = 12 << 20
	// slowAnswer is the delay past which it shrinks.
	slowAnswer = time.Second
)

// window is what a link has learnt of its source's speed.
type window struct {
	size  int
	gap   time.Duration // between answers, lately at most
	brisk bool          // the last answer was not slow
}

// answered takes note of an answer with so many good bytes, which came so long
// after its request, and after the one before it.
func (w *window) answered(bytes int, took, gap time.Duration) {
	w.gap = max(min(gap, took), w.gap*3/4)
	if w.brisk = took <= slowAnswer; w.brisk {
		w.size = min(w.size+2*bytes, maxWindow)
	} else {
		w.size = max(w.size-bytes, firstWindow/2)
	}
}
