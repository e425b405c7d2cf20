// Package sim runs scenarios on real nodes, many in one process, on loopback.
// A node misbehaves only through what this package wraps around it.
package sim

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

// The number of nodes: a member, a liar, and the rest providers.
const (
	DefaultNodes = 6
	minNodes     = 3
	maxNodes     = 50
)

// Scenario is something that can be run.
type Scenario struct {
	Name    string `json:"name"`
	Summary string `json:"summary"`
}

// Scenarios lists what Run knows.
func Scenarios() []Scenario {
	return []Scenario{{"liar", "a bonded member serves wrong bytes, and two thirds of the providers burn its bond"}}
}

// Options shape a run.
type Options struct {
	Nodes int
	// Seed fixes the files and the lie, but not keys or timing.
	Seed int64
	// Story is told what happens, in plain words.
	Story io.Writer
}

// Result is what a run showed.
type Result struct {
	Scenario string   `json:"scenario"`
	Seed     int64    `json:"seed"`
	OK       bool     `json:"ok"`
	Burned   []string `json:"burned"` // nodes whose bond burned
	Liars    []string `json:"liars"`
	Lost     int      `json:"lost"`   // acknowledged files that did not read back
	Broken   []string `json:"broken"` // invariants
}

// Run runs a scenario. A broken invariant is in the result, and is no error.
func Run(ctx context.Context, scenario string, o Options) (Result, error) {
	if strings.ToLower(text.Unwrap(scenario)) != "liar" {
		return Result{}, fault.Invalid.Errorf("there is no scenario %q\nsee `surety sim list`", scenario)
	}
	if o.Nodes < minNodes || o.Nodes > maxNodes {
		return Result{}, fault.Invalid.Errorf("a run takes %d to %d nodes, not %d", minNodes, maxNodes, o.Nodes)
	}
	return play(ctx, &liarPlay{Options: o, lie: flipBit(o.Seed)}, false)
}

// Demo is the liar scenario on four providers, with the file or tree at path.
// With keep, the nodes' homes stay behind.
func Demo(ctx context.Context, path string, keep bool, story io.Writer) (Result, error) {
	if _, err := os.Stat(path); err != nil {
		return Result{}, fault.Invalid.Errorf("%w\ngive the path of a file to store, or none", err)
	}
	return play(ctx, &liarPlay{Options: Options{Nodes: DefaultNodes, Story: story}, path: path, lie: flipBit(0)}, keep)
}

func play(ctx context.Context, p *liarPlay, keep bool) (_ Result, err error) {
	if p.dir, err = os.MkdirTemp("", "surety-sim-"); err != nil {
		return Result{}, err
	}
	defer func() {
		if keep {
			p.tell("The nodes are stopped. Their homes are in %s; try `surety ls --home %s`.", p.dir, filepath.Join(p.dir, "member"))
		} else if err = errors.Join(err, os.RemoveAll(p.dir)); err == nil {
			p.tell("The nodes are stopped, and their homes removed.")
		}
	}()
	return p.run(ctx)
}
