package peering

import (
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

func TestAnExplanationWithinAnotherTakesOneLine(t *testing.T) {
	holder, first := peer.ID("holder"), trouble{"first", fault.Unavailable.Errorf("it fell silent")}
	want := "no holder took X:\n  " + holder.String() + ": cannot fetch X: " + first.peer.String() + ": it fell silent\n" + retryAdvice
	for _, inner := range []troubles{{first}, {first, {"second", fault.Refused}}} {
		own := inner.explain("cannot fetch X")
		for _, err := range []error{own, fault.ToWire(own).Err()} {
			if got := (troubles{{holder, err}}).explain("no holder took X").Error(); got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		}
	}
}
