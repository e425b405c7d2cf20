package peering

import "time"

const (
	// A link's window is the bytes asked for and not yet received. It grows
	// with each good block, and so bounds what a liar can waste.
	firstWindow = 2 << 20
	// It ends at nearWindow, or at what fastest brings in a round trip, up to maxWindow.
	nearWindow = 12 << 20
	maxWindow  = 96 << 20
	fastest    = 600 << 20 // bytes a second
	// slowAnswer is the delay past which it shrinks.
	slowAnswer = time.Second
)

// window is what a link has learnt of its source's speed.
type window struct {
	size  int
	trip  time.Duration // the quickest answer
	gap   time.Duration // between answers, lately at most
	brisk bool          // the last answer was not slow
}

// answered takes note of an answer that came so long after its request, and
// after the one before it.
func (w *window) answered(took, gap time.Duration) {
	if w.trip == 0 || took < w.trip {
		w.trip = took
	}
	w.gap, w.brisk = max(min(gap, took), w.gap*3/4), took <= slowAnswer
}

// delivered follows answered for a good block. Only a window that holds requests
// back grows past nearWindow, so a slow reader does not pile up blocks.
func (w *window) delivered(size int, full bool) {
	switch {
	case !w.brisk:
		w.size = max(w.size-size, firstWindow/2)
	case full:
		w.size = min(w.size+2*size, max(nearWindow, int(min(w.trip.Seconds()*fastest, maxWindow))))
	case w.size < nearWindow:
		w.size = min(w.size+size, nearWindow)
	}
}

// InFlight tells a fetch how far to ask ahead: as far as the links to far sources reach.
func (n *session) InFlight() (bytes int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, l := range n.links {
		if l.window.size > nearWindow {
			bytes += int64(l.window.size)
		}
	}
	return bytes
}
