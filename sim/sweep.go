package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
	"github.com/surety-store/surety/sim/internal/report"
	"github.com/surety-store/surety/sim/internal/scenario"
)

// Limits on a sweep.
const (
	maxValues = 1000
	maxJobs   = 64
)

// Sweep is one run for each value of a key.
type Sweep struct {
	Scenario string   `json:"scenario"`
	Key      string   `json:"key"`
	Values   []string `json:"values"`
	OK       bool     `json:"ok"`
	Runs     []Result `json:"runs"` // in the order of Values
}

// RunSweep is Run for each value in over, which is KEY=A,B,C or KEY=FIRST..LAST.
// The key is one of the scenario's, or seed, or nodes. All values are checked
// before the first run, and jobs runs go on at a time.
func RunSweep(ctx context.Context, name, over string, jobs int, o Options) (Sweep, error) {
	if jobs < 1 || jobs > maxJobs {
		return Sweep{}, fault.Invalid.Errorf("a sweep takes 1 to %d jobs, not %d", maxJobs, jobs)
	}
	name, source, err := scenario.Source(name)
	if err != nil {
		return Sweep{}, err
	}
	s := Sweep{Scenario: name}
	if s.Key, s.Values, err = parseSweep(over); err != nil {
		return Sweep{}, err
	}
	scenarios, options := make([]*scenario.Scenario, len(s.Values)), make([]Options, len(s.Values))
	for i, value := range s.Values {
		if options[i], err = o.with(s.Key, value); err == nil {
			scenarios[i], err = prepare(name, source, options[i])
		}
		if err != nil {
			return Sweep{}, err
		}
	}
	s.Runs = make([]Result, len(s.Values))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(jobs)
	for i, value := range s.Values {
		g.Go(func() (err error) {
			if s.Runs[i], err = run(ctx, scenarios[i], options[i], ""); err == nil && o.Story != nil {
				fmt.Fprintf(o.Story, "%s %s: %s\n", text.Safe(s.Key), text.Safe(value), s.Runs[i].run.Outcome())
			}
			return err
		})
	}
	err = g.Wait()
	s.OK = !slices.ContainsFunc(s.Runs, func(r Result) bool { return !r.OK })
	return s, err
}

func parseSweep(over string) (key string, values []string, _ error) {
	key, list, _ := strings.Cut(over, "=")
	for value := range strings.SplitSeq(list, ",") {
		from, to, _ := strings.Cut(value, "..")
		first, badFirst := strconv.ParseInt(text.Unwrap(from), 10, 63)
		last, badLast := strconv.ParseInt(text.Unwrap(to), 10, 63)
		if badFirst == nil && badLast == nil {
			for n := first; n <= last && len(values) <= maxValues; n++ {
				values = append(values, strconv.FormatInt(n, 10))
			}
		} else if value = text.Unwrap(value); value != "" {
			values = append(values, value)
		}
	}
	if len(values) == 0 || len(values) > maxValues {
		return "", nil, fault.Invalid.Errorf("a sweep takes 1 to %d values\nwrite it like links.delay=0,20ms,100ms or seed=1..20", maxValues)
	}
	return strings.ToLower(text.Unwrap(key)), values, nil
}

// with returns the options of one run of a sweep.
func (o Options) with(key, value string) (_ Options, err error) {
	switch o.Story = nil; key {
	case "seed":
		o.Seed, err = strconv.ParseInt(value, 10, 64)
	case "nodes":
		o.Nodes, err = strconv.Atoi(value)
	default:
		o.Set = append(slices.Clone(o.Set), key+"="+value)
	}
	if err != nil {
		err = fault.Invalid.Errorf("%s takes whole numbers, not %q", key, value)
	}
	return o, err
}

func (s Sweep) report() report.Sweep {
	r := report.Sweep{Name: s.Scenario, Key: s.Key, Values: s.Values}
	for _, each := range s.Runs {
		r.Runs = append(r.Runs, each.run)
	}
	return r
}

// Summary is a table and a plot, for people.
func (s Sweep) Summary() string { return s.report().Text() }

// Report returns a page of HTML that needs no other file.
func (s Sweep) Report() []byte { return s.report().Page() }

// Err says what broke in each run and how to repeat it, or is nil.
func (s Sweep) Err() (err error) {
	for _, r := range s.Runs {
		err = errors.Join(err, r.Err())
	}
	return err
}
