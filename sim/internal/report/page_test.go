package report

import (
	"strings"
	"testing"
	"time"

	"github.com/surety-store/surety/sim/internal/history"
)

func TestPageHidesNothingBehindAnother(t *testing.T) {
	at := func(kind string, start time.Duration) history.Fault {
		return history.Fault{Kind: kind, Nodes: []string{"p"}, Start: start * time.Second, End: (start + 1) * time.Second}
	}
	r := Run{History: &history.History{
		Faults: []history.Fault{at("degrade", 7), at("stop", 9), at("rot", 50)},
		Events: []history.Event{{Kind: history.Reported, Node: "p"}, {Kind: history.Burned, Node: "p"}},
		End:    history.End{At: 80 * time.Second},
	}}
	f := r.timeline()
	y := map[string]float64{}
	for _, b := range f.Bars {
		y[b.Label] = b.Y
	}
	if y["stop"] == y["degrade"] || y["rot"] != y["degrade"] {
		t.Errorf("only a label that would overlap takes another lane: %v", y)
	}
	if f.Dots[0].Class != "event burned" {
		t.Errorf("the burn covers its report: %+v", f.Dots)
	}
	for _, want := range []string{`<g class="bands"><rect`, "Shaded: a fault", "the bond of p was burned"} {
		if !strings.Contains(string(r.Page()), want) {
			t.Errorf("the page lacks %q", want)
		}
	}
}
