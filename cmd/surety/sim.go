package main

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/sim"
)

func (a *app) simCommand() *cobra.Command {
	list := &cobra.Command{
		Use:     "list",
		Short:   "List the built-in scenarios",
		Example: "  surety sim list",
		Args:    takes(0, 0),
		RunE: a.action(func(context.Context, []string) error {
			return emit(a, sim.Scenarios(), func(all []sim.Scenario) error {
				var rows [][]string
				for _, s := range all {
					rows = append(rows, []string{s.Name, s.Summary})
				}
				return table(rows)
			})
		}),
	}
	show := &cobra.Command{
		Use:     "show SCENARIO",
		Short:   "Print a scenario's file, to start your own from",
		Example: "  surety sim show partition > mine.toml",
		Args:    takes(1, 1),
		RunE: a.action(func(_ context.Context, args []string) error {
			s, err := sim.Describe(args[0])
			if err != nil {
				return err
			}
			return emit(a, s, func(s sim.Scenario) error { return say("%s", printable(strings.TrimSpace(s.Source))) })
		}),
	}
	return group("sim", "Run simulations", list, show, a.simRunCommand())
}

func (a *app) simRunCommand() *cobra.Command {
	var (
		o             sim.Options
		sweep, report string
		jobs          int
	)
	c := &cobra.Command{
		Use:   "run SCENARIO",
		Short: "Run a scenario on real nodes, on loopback; exit 1 if an invariant broke",
		Long: "Run a built-in scenario or a TOML file on real nodes, in this process and on loopback, and check what\n" +
			"their users saw. It exits 1 if an invariant broke, and prints the command that repeats the run.",
		Example: "  surety sim run liar --nodes 9 --seed 1\n" +
			"  surety sim run mine.toml --set nodes.providers=7 --report run.html\n" +
			"  surety sim run churn --sweep links.delay=0,20ms,100ms",
		Args: takes(1, 1),
	}
	c.RunE = a.action(func(ctx context.Context, args []string) error {
		if !c.Flags().Changed("seed") {
			o.Seed = rand.Int64N(1 << 31)
		}
		if c.Flags().Changed("nodes") && o.Nodes < 1 {
			return usagef("--nodes takes a number of nodes, not %d", o.Nodes)
		}
		if err := checkWritable(report); err != nil {
			return err
		}
		if o.Story = a.story(); !c.Flags().Changed("sweep") {
			result, err := sim.Run(ctx, args[0], o)
			return conclude(a, result, err, report)
		}
		o.Story = os.Stderr
		result, err := sim.RunSweep(ctx, args[0], sweep, jobs, o)
		return conclude(a, result, err, report)
	})
	flags := c.Flags()
	flags.IntVar(&o.Nodes, "nodes", 0, "how many nodes: more providers up to ten, then more members (default: the scenario's)")
	flags.Int64Var(&o.Seed, "seed", 0, "fixes the workload and the faults (default: random)")
	flags.StringArrayVar(&o.Set, "set", nil, "change a key of the scenario, as `KEY=VALUE`, such as links.delay=20ms or fault.1.for=1m")
	flags.StringVar(&sweep, "sweep", "", "run once for each value of a key, of seed or of nodes, as `KEY=A,B,C` or KEY=1..20")
	flags.IntVar(&jobs, "jobs", 1, "runs of a sweep at a time; more than one skews the latencies")
	flags.StringVar(&report, "report", "", "write a page of HTML with a timeline and plots to `FILE`")
	flags.BoolVar(&o.Keep, "keep", false, "keep the nodes' homes and logs afterwards")
	return c
}

// checkWritable finds out before a long run whether its report will have a place.
func checkWritable(path string) error {
	if path == "" {
		return nil
	}
	_, absent := os.Lstat(path)
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o644)
	if err != nil {
		return usagef("cannot write the report: %v\ngive --report the path of a file in a folder that exists", err)
	} else if absent != nil {
		_ = os.Remove(path)
	}
	return f.Close()
}

func (a *app) demoCommand() *cobra.Command {
	var keep bool
	c := &cobra.Command{
		Use:   "demo [PATH]",
		Short: "Form a channel on this machine, store a file, and burn a liar's bond",
		Long: "Start four providers, a member and a bonded liar on loopback. Put a file (by default this program),\n" +
			"get it on another node by both of its names, and watch the liar's bond burn.",
		Example: "  surety demo",
		Args:    takes(0, 1),
		RunE: a.action(func(ctx context.Context, args []string) (err error) {
			path := optional(args)
			if path == "" {
				if path, err = os.Executable(); err != nil {
					return err
				}
			}
			result, err := sim.Demo(ctx, path, keep, a.story())
			if err != nil {
				return err
			}
			return errors.Join(emit(a, result, func(sim.Result) error { return nil }), result.Err())
		}),
	}
	c.Flags().BoolVar(&keep, "keep", false, "keep the nodes' homes afterwards")
	return c
}

// story is where a simulation tells what happens: stdout, unless JSON goes there.
func (a *app) story() io.Writer {
	if a.json {
		return os.Stderr
	}
	return os.Stdout
}

// outcome is that of a run or of a sweep.
type outcome interface {
	Summary() string
	Report() []byte
	Err() error
}

func conclude[O outcome](a *app, result O, err error, report string) error {
	if err != nil {
		return err
	}
	err = emit(a, result, func(result O) error { return say("\n%s", printable(result.Summary())) })
	if report != "" {
		err = errors.Join(err, os.WriteFile(report, result.Report(), 0o644))
	}
	return errors.Join(err, result.Err())
}
