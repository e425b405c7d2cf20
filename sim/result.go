package sim

import (
	"fmt"
	"slices"
	"strings"

	"github.com/surety-store/surety/sim/internal/history"
	"github.com/surety-store/surety/sim/internal/report"
	"github.com/surety-store/surety/sim/internal/scenario"
)

// Result is what a run showed. Nodes go by their peer IDs.
type Result struct {
	Scenario string   `json:"scenario"`
	Seed     int64    `json:"seed"`
	OK       bool     `json:"ok"`
	Burned   []string `json:"burned"` // nodes whose bond burned
	Liars    []string `json:"liars"`
	Lost     int      `json:"lost"`            // acknowledged files and entries that did not read back
	Broken   []string `json:"broken"`          // each breach of an invariant
	Error    string   `json:"error,omitempty"` // why the run did not come to its checks

	Names    map[string]string   `json:"names"` // of all nodes, as the scenario has them
	Seconds  float64             `json:"seconds"`
	Writes   int                 `json:"writes"` // that were acknowledged
	Wasted   int64               `json:"wasted"` // bytes of wrong blocks
	Requests map[string]Requests `json:"requests"`
	Faults   []Fault             `json:"faults"`
	Repeat   string              `json:"repeat"`          // the command
	Homes    string              `json:"homes,omitempty"` // the folder, if it was kept

	run report.Run
}

// Requests sums up the puts, gets, removes, appends or reads. Times are of those that succeeded.
type Requests struct {
	OK        int     `json:"ok"`
	Failed    int     `json:"failed"`
	MedianMS  float64 `json:"median_ms"`
	P95MS     float64 `json:"p95_ms"`
	SlowestMS float64 `json:"slowest_ms"`
}

// Fault is one that was carried out. Times are in seconds.
type Fault struct {
	Kind   string   `json:"kind"`
	Nodes  []string `json:"nodes"`
	Start  float64  `json:"start"`
	End    float64  `json:"end"`
	Effect string   `json:"effect"` // empty if it had none
}

func newResult(s *scenario.Scenario, o Options, h *history.History) Result {
	r := Result{
		Scenario: s.Name, Seed: o.Seed, Liars: []string{}, Lost: len(h.Lost()), Broken: []string{}, Names: map[string]string{},
		Seconds: h.End.At.Seconds(), Writes: h.Writes(), Wasted: h.Wasted(), Requests: map[string]Requests{}, Faults: []Fault{}, Repeat: o.command(s.Name),
	}
	r.run = report.Run{Name: s.Name, Summary: s.Summary, Seed: o.Seed, Repeat: r.Repeat, History: h, Verdicts: h.Check()}
	ids := func(names ...string) []string {
		found := []string{}
		for _, n := range h.Nodes {
			if slices.Contains(names, n.Name) {
				found = append(found, n.ID)
			}
		}
		return found
	}
	for _, n := range h.Nodes {
		r.Names[n.ID] = n.Name
	}
	var liars []string
	for _, l := range h.Lies {
		liars = append(liars, l.Node)
	}
	r.Liars, r.Burned = ids(liars...), ids(h.End.Burned...)
	for _, f := range h.Faults {
		r.Faults = append(r.Faults, Fault{f.Kind, ids(f.Nodes...), f.Start.Seconds(), f.End.Seconds(), f.Effect})
	}
	for _, verb := range history.Verbs {
		t := h.Tally(verb)
		r.Requests[string(verb)] = Requests{t.OK, t.Failed, 1000 * t.Median.Seconds(), 1000 * t.P95.Seconds(), 1000 * t.Slowest.Seconds()}
	}
	for _, v := range r.run.Verdicts {
		for _, breach := range v.Broken {
			r.Broken = append(r.Broken, v.Rule+": "+breach)
		}
	}
	r.OK = len(r.Broken) == 0
	return r
}

// failedResult is that of a run that did not come to its checks.
func failedResult(s *scenario.Scenario, o Options, err error) Result {
	r := newResult(s, o, new(history.History))
	r.OK, r.Broken, r.Error = false, []string{}, err.Error()
	r.run.Verdicts, r.run.Error = nil, r.Error
	return r
}

// Summary is for people.
func (r Result) Summary() string { return r.run.Text() }

// Report returns a page of HTML that needs no other file.
func (r Result) Report() []byte { return r.run.Page() }

// Err says what broke and how to repeat the run, or is nil.
func (r Result) Err() error {
	const mostShown = 10
	if r.OK {
		return nil
	}
	shown := slices.Clone(r.Broken[:min(len(r.Broken), mostShown)])
	if more := len(r.Broken) - mostShown; more > 0 {
		shown = append(shown, fmt.Sprintf("and %d more", more))
	}
	what := "an invariant broke"
	if r.Error != "" {
		what, shown = "a run ended in an error", strings.Split(r.Error, "\n")
	}
	if r.Homes != "" {
		shown = append(shown, "the nodes' logs are in "+r.Homes)
	}
	return fmt.Errorf("%s:\n  %s\nto repeat the run: %s", what, strings.Join(shown, "\n  "), r.Repeat)
}
