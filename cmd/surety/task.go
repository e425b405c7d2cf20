package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/tasks"
	"github.com/surety-store/surety/internal/text"
)

func (a *app) taskCommand() *cobra.Command {
	return group("task", "Serve and run functions", a.taskServeCommand(), a.taskRunCommand())
}

func (a *app) taskRunCommand() *cobra.Command {
	var r client.TaskRequest
	var typed string
	var details bool
	c := &cobra.Command{
		Use:   "run ID",
		Short: "Ask for a function's result, and print it",
		Long: "Ask for a function's result, and print it as one line of JSON.\n" +
			"It exits with 1 if the function failed, 3 if nobody serves it, and 4 if it timed out or its server was lost.",
		Example: "  surety task run sum.1 --args '{\"x\": [1, 2, 3]}'\n  surety task run sort.2 --args - --timeout 10m < args.json",
		Args:    takes(1, 1),
		RunE: a.action(func(ctx context.Context, args []string) error {
			r.Function = text.Unwrap(args[0])
			err := interruptible(ctx, func() (err error) {
				r.Args, err = taskArgs(typed)
				return err
			})
			if err != nil {
				return err
			}
			if _, err := tasks.NewTask(tasks.Function{ID: r.Function, Type: r.Type, Backend: r.Backend}, r.Args); err != nil {
				return err
			}
			result, err := a.runTask(ctx, r)
			if err != nil {
				return err
			}
			return interruptible(ctx, func() error {
				a.json = details // the result alone is JSON already
				return emit(a, result, func(r client.TaskResult) error { return say("%s", r.Result) })
			})
		}),
	}
	c.Flags().StringVar(&typed, "args", "{}", "the arguments, a `JSON` object of up to 1 MiB; - reads them from stdin")
	c.Flags().StringVar(&r.Type, "type", "", "run it only if it has this `TYPE` (default: any)")
	c.Flags().StringVar(&r.Backend, "backend", "", "ask only the servers that were given this `NAME`")
	c.Flags().BoolVar(&details, "details", false, "print {result, fingerprint, server, cached}")
	return c
}

func taskArgs(typed string) ([]byte, error) {
	if typed == "-" {
		// Enough for UTF-16 whose UTF-8 is within the limit.
		const most = 2*tasks.MaxArgs + 2
		data, err := io.ReadAll(io.LimitReader(os.Stdin, most+1))
		if err != nil || len(data) > most {
			return data, err // which are too large to be taken
		}
		typed = text.Decode(data)
	}
	if typed = strings.TrimPrefix(typed, "\ufeff"); strings.TrimSpace(typed) == "" {
		return nil, usagef("the arguments are empty: give a JSON object, or leave out --args")
	}
	return []byte(typed), nil
}

// runTask words a request that broke off itself, since the usual advice to give
// the command again is wrong for an action.
func (a *app) runTask(ctx context.Context, r client.TaskRequest) (client.TaskResult, error) {
	c, err := a.runningNode()
	if err != nil {
		return client.TaskResult{}, err
	}
	defer c.Close()
	acting := false
	result, err := c.Observed(func(e client.Event) {
		if acting = acting || e.Phase == client.PhaseActing; e.Notice != "" {
			note("%s", printable(e.Notice))
		}
	}).RunTask(ctx, r)
	advice := "raise --timeout, or leave it out"
	if acting {
		advice = "the action's outcome is unknown: see whether it took effect before you repeat it"
	}
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		err = fault.Unavailable.Errorf("task %s timed out after %s\n%s", r.Function, a.timeout, advice)
	case acting && errors.Is(err, context.Canceled):
		err = fmt.Errorf("interrupted\n%s", advice)
	case acting && errors.Is(err, fault.Unavailable) && !nodeAnswers(ctx, c):
		err = fault.Unavailable.Errorf("the node stopped while task %s ran\n%s", r.Function, advice)
	}
	return result, err
}

func nodeAnswers(ctx context.Context, c *client.Client) bool {
	_, err := c.Status(ctx)
	return err == nil
}

// runningNode returns a client for commands that the store alone cannot serve.
func (a *app) runningNode() (*client.Client, error) {
	dir, err := a.dir()
	if err != nil {
		return nil, err
	}
	c, err := client.Open(dir)
	if err != nil {
		return nil, err
	}
	return c.On(a.channel), nil
}
