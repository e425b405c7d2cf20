// Package sim runs scenarios on real nodes, many in one process, on loopback,
// and checks what their users saw. A node misbehaves only through what this
// package puts around it. docs/simulation.md describes the scenarios' files.
package sim

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
	"github.com/surety-store/surety/sim/internal/play"
	"github.com/surety-store/surety/sim/internal/scenario"
)

// Scenario is something that can be run.
type Scenario struct {
	Name    string `json:"name"`
	Summary string `json:"summary"`
	Source  string `json:"source"` // its TOML
}

// Scenarios lists those that are built in.
func Scenarios() (all []Scenario) {
	for _, name := range scenario.Builtin() {
		s, err := Describe(name)
		if err != nil {
			panic(err)
		}
		all = append(all, s)
	}
	return all
}

// Describe reads and checks a built-in scenario, or else the file at that path.
func Describe(name string) (Scenario, error) {
	name, source, err := scenario.Source(name)
	if err != nil {
		return Scenario{}, err
	}
	s, err := prepare(name, source, Options{})
	if err != nil {
		return Scenario{}, err
	}
	return Scenario{name, s.Summary, text.Decode(source)}, nil
}

// Options shape a run.
type Options struct {
	Nodes int // 0 for as many as the scenario says
	// Seed fixes the workload and the faults, but not keys or timing.
	Seed int64
	Set  []string // changes to the scenario, each KEY=VALUE
	Keep bool     // leave the homes behind
	// Story is told what happens, in plain words.
	Story io.Writer
}

// Run runs a built-in scenario, or else the file at that path. A broken
// invariant is in the result, and is no error.
func Run(ctx context.Context, name string, o Options) (Result, error) {
	name, source, err := scenario.Source(name)
	if err != nil {
		return Result{}, err
	}
	s, err := prepare(name, source, o)
	if err != nil {
		return Result{}, err
	}
	return run(ctx, s, o, "")
}

// Demo is the liar scenario with no workload but the file or tree at path.
// With keep, the nodes' homes stay behind.
func Demo(ctx context.Context, path string, keep bool, story io.Writer) (Result, error) {
	if _, err := os.Stat(path); err != nil {
		return Result{}, fault.Invalid.Errorf("%w\ngive the path of a file to store, or none", err)
	}
	name, source, err := scenario.Source("liar")
	if err != nil {
		return Result{}, err
	}
	o := Options{Set: []string{"fault.1.at=0", "fault.1.size=6MiB"}, Keep: keep, Story: story}
	s, err := prepare(name, source, o)
	if err != nil {
		return Result{}, err
	}
	s.Workload = scenario.Workload{}
	r, err := run(ctx, s, o, path)
	if r.Repeat = "surety demo " + quote(path); r.OK && story != nil {
		fmt.Fprintln(story, "\nThe file was stored with no server, and came back whole by both of its names.")
		fmt.Fprintln(story, "The liar's bytes were never kept. It lost its bond, and no honest node lost any.")
	}
	return r, err
}

func prepare(name string, source []byte, o Options) (*scenario.Scenario, error) {
	s, err := scenario.Parse(name, source)
	if err != nil {
		return nil, err
	}
	for _, change := range o.Set {
		key, value, ok := strings.Cut(change, "=")
		if !ok {
			return nil, fault.Invalid.Errorf("%q has no value\nwrite KEY=VALUE, such as links.delay=20ms", change)
		} else if err := s.Set(key, value); err != nil {
			return nil, err
		}
	}
	if o.Nodes != 0 {
		if err := s.Resize(o.Nodes); err != nil {
			return nil, err
		}
	}
	return s, s.Check()
}

// run returns, with an error, a result that records it.
func run(ctx context.Context, s *scenario.Scenario, o Options, exhibit string) (Result, error) {
	dir, err := os.MkdirTemp("", "surety-sim-")
	if err != nil {
		return failedResult(s, o, err), err
	}
	h, err := play.Run(ctx, s, play.Options{Seed: o.Seed, Dir: dir, Story: o.Story, Exhibit: exhibit})
	farewell := "The nodes are stopped, and their homes removed."
	if o.Keep {
		farewell = fmt.Sprintf("The nodes are stopped. Their homes are in %s, each with a node.log; try `surety ls --home %s`.", dir, filepath.Join(dir, "member-1"))
	} else {
		err = errors.Join(err, os.RemoveAll(dir))
	}
	if o.Story != nil {
		fmt.Fprintln(o.Story, farewell)
	}
	var r Result
	if err != nil {
		r, err = failedResult(s, o, err), fmt.Errorf("%w\nto repeat the run: %s", err, o.command(s.Name))
	} else {
		r = newResult(s, o, h)
	}
	if o.Keep {
		r.Homes = dir
	}
	return r, err
}

// command returns the command line of a run.
func (o Options) command(name string) string {
	if strings.HasPrefix(name, "-") {
		name = "./" + name
	}
	words := fmt.Sprintf("surety sim run %s --seed %d", quote(name), o.Seed)
	if o.Nodes != 0 {
		words += fmt.Sprint(" --nodes ", o.Nodes)
	}
	for _, change := range o.Set {
		words += " --set " + quote(change)
	}
	return words
}

var plainWord = regexp.MustCompile(`^[\w./=,%+:@-]+$`)

// quote makes one word for a POSIX shell.
func quote(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
