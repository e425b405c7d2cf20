package sim

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/sim/internal/history"
	"github.com/surety-store/surety/sim/internal/report"
)

func TestSweepGoesOnAfterARunsError(t *testing.T) {
	t.Setenv("TMPDIR", filepath.Join(t.TempDir(), "absent")) // no run can make its homes
	s, err := RunSweep(t.Context(), "liar", "seed=1..3", 1, Options{})
	if err != nil || s.OK || len(s.Runs) != 3 || !strings.Contains(s.Runs[2].Error, "absent") {
		t.Fatalf("%+v, %v", s, err)
	}
	all := s.Summary() + string(s.Report()) + s.Err().Error()
	for _, want := range []string{"0 of 3 runs passed", "<td>ERROR</td>", "to repeat the run: surety sim run liar --seed 3"} {
		if !strings.Contains(all, want) {
			t.Errorf("no %q in:\n%s", want, all)
		}
	}
}

func TestInterruptedSweepKeepsWhatFinished(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	run := func(i int) (Result, error) {
		if i == 1 {
			interrupt()
		} else if i > 1 {
			t.Error("a run began after the interruption")
		}
		return Result{OK: true, run: report.Run{History: new(history.History)}}, ctx.Err()
	}
	s := Sweep{Key: "seed", Values: []string{"1", "2", "3"}}
	if err := s.fill(ctx, 1, nil, run); err != nil || s.OK || len(s.Runs) != 1 || !slices.Equal(s.Values, []string{"1"}) || !slices.Equal(s.Unfinished, []string{"2", "3"}) {
		t.Fatalf("%+v, %v", s, err)
	}
	if !strings.Contains(s.Summary(), "1 of 1 run passed, and 2 more did not finish") || !strings.Contains(s.Err().Error(), "interrupted after 1 of 3 runs") {
		t.Errorf("%s\n%v", s.Summary(), s.Err())
	}
	if _, err := RunSweep(ctx, "liar", "seed=1..3", 1, Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("with no run finished: %v", err)
	}
}

func TestSweepRefusesABackwardRange(t *testing.T) {
	if _, values, err := parseSweep("seed=5..1,7"); !errors.Is(err, fault.Invalid) {
		t.Fatalf("%q, %v", values, err)
	}
}

func FuzzParseSweep(f *testing.F) {
	for _, over := range []string{"seed=1..20", "links.delay=0, 20ms", "Nodes='3'..'9',12", "seed=-4611686018427387904..4611686018427387903", "=", "a=..,"} {
		f.Add(over)
	}
	f.Fuzz(func(t *testing.T, over string) {
		key, values, err := parseSweep(over)
		if err != nil {
			if !errors.Is(err, fault.Invalid) {
				t.Fatalf("an error of another kind: %v", err)
			}
			return
		}
		if len(values) == 0 || len(values) > maxValues || slices.Contains(values, "") {
			t.Fatalf("%d values: %q", len(values), values)
		}
		if _, again, err := parseSweep(key + "=" + strings.Join(values, ",")); err != nil || !slices.Equal(again, values) {
			t.Fatalf("%q reads back as %q, %v", values, again, err)
		}
	})
}
