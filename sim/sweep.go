package sim

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync"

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

	// Unfinished are the values that an interruption left with no run. They are not among Values.
	Unfinished []string `json:"unfinished,omitempty"`
	stopped    error    // the context's
}

// RunSweep is Run for each value in over, which is KEY=A,B,C or KEY=FIRST..LAST.
// The key is one of the scenario's, or seed, or nodes. All values are checked
// before the first run, and jobs runs go on at a time. A run's error is in its
// result, and the others go on. If ctx ends, the sweep has the runs that had
// finished; that is an error only if none had.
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
	err = s.fill(ctx, jobs, o.Story, func(i int) (Result, error) { return run(ctx, scenarios[i], options[i], "") })
	return s, err
}

// fill makes a run for each value, and keeps those that finish before ctx ends.
func (s *Sweep) fill(ctx context.Context, jobs int, story io.Writer, run func(i int) (Result, error)) error {
	var (
		g        errgroup.Group
		telling  sync.Mutex
		values   = s.Values
		finished = make([]*Result, len(values))
	)
	g.SetLimit(jobs)
	for i, value := range values {
		g.Go(func() error {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			r, err := run(i)
			if err != nil && ctx.Err() != nil {
				return ctx.Err()
			}
			if finished[i] = &r; story != nil {
				telling.Lock()
				defer telling.Unlock()
				fmt.Fprintf(story, "%s %s: %s\n", text.Safe(s.Key), text.Safe(value), text.Safe(r.run.Outcome()))
			}
			return nil
		})
	}
	s.Values, s.stopped = nil, g.Wait()
	for i, r := range finished {
		if r == nil {
			s.Unfinished = append(s.Unfinished, values[i])
		} else {
			s.Values, s.Runs = append(s.Values, values[i]), append(s.Runs, *r)
		}
	}
	if s.OK = s.Err() == nil; len(s.Runs) == 0 {
		return s.stopped
	}
	return nil
}

func parseSweep(over string) (key string, values []string, _ error) {
	key, list, _ := strings.Cut(over, "=")
	for value := range strings.SplitSeq(list, ",") {
		from, to, _ := strings.Cut(value, "..")
		first, badFirst := strconv.ParseInt(text.Unwrap(from), 10, 63)
		last, badLast := strconv.ParseInt(text.Unwrap(to), 10, 63)
		if badFirst == nil && badLast == nil {
			if first > last {
				return "", nil, fault.Invalid.Errorf("%d..%d runs backwards\nwrite %[2]d..%[1]d", first, last)
			}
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
	r := report.Sweep{Name: s.Scenario, Key: s.Key, Values: s.Values, Unfinished: len(s.Unfinished)}
	for _, each := range s.Runs {
		r.Runs = append(r.Runs, each.run)
	}
	return r
}

// Summary is a table and a plot, for people.
func (s Sweep) Summary() string { return s.report().Text() }

// Report returns a page of HTML that needs no other file.
func (s Sweep) Report() []byte { return s.report().Page() }

// Err says what broke in each run and how to repeat it, and whether the sweep was cut short, or is nil.
func (s Sweep) Err() (err error) {
	for _, r := range s.Runs {
		err = errors.Join(err, r.Err())
	}
	// The context's error is not wrapped: a caller that saw it would report nothing else.
	count := fmt.Sprintf("after %d of %d runs", len(s.Runs), len(s.Runs)+len(s.Unfinished))
	if errors.Is(s.stopped, context.DeadlineExceeded) {
		return errors.Join(err, fault.Unavailable.Errorf("the sweep ran out of time %s", count))
	} else if s.stopped != nil {
		return errors.Join(err, errors.New("the sweep was interrupted "+count))
	}
	return err
}
