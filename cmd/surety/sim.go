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
		Short:   "List the scenarios",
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
	var o sim.Options
	run := &cobra.Command{
		Use:     "run SCENARIO",
		Short:   "Run a scenario on real nodes, on loopback; exit 1 if an invariant broke",
		Example: "  surety sim run liar --nodes 9 --seed 1",
		Args:    takes(1, 1),
	}
	run.RunE = a.action(func(ctx context.Context, args []string) error {
		if !run.Flags().Changed("seed") {
			o.Seed = rand.Int64N(1 << 31)
		}
		o.Story = a.story()
		result, err := sim.Run(ctx, args[0], o)
		return a.conclude(result, err)
	})
	run.Flags().IntVar(&o.Nodes, "nodes", sim.DefaultNodes, "how many nodes: a member, a liar, and the rest providers")
	run.Flags().Int64Var(&o.Seed, "seed", 0, "fixes the files and the lie (default: random)")
	return group("sim", "Run simulations", list, run)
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
			return a.conclude(sim.Demo(ctx, path, keep, a.story()))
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

func (a *app) conclude(result sim.Result, err error) error {
	if err != nil {
		return err
	}
	if err := emit(a, result, func(sim.Result) error { return nil }); err != nil || result.OK {
		return err
	}
	return errors.New("an invariant broke:\n  " + strings.Join(result.Broken, "\n  "))
}
