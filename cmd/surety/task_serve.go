package main

import (
	"context"
	"encoding/json"
	"errors"
	"os/exec"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
	"github.com/surety-store/surety/internal/tasks"
	"github.com/surety-store/surety/internal/text"
)

// reofferEvery is how often a server looks for its node once that has stopped.
const reofferEvery = 250 * time.Millisecond

func (a *app) taskServeCommand() *cobra.Command {
	var s client.TaskServer
	c := &cobra.Command{
		Use:   "serve ID --type pure-calculation|query|action -- COMMAND...",
		Short: "Serve a function by running a command",
		Long: "Serve a function until stopped, by running a command for each request, without a shell.\n" +
			"The command reads the arguments as JSON on stdin, and writes the result as JSON on stdout.\n" +
			"A pure-calculation is cached on the channel, a query is run afresh, and an action runs on one server only.",
		Example: "  surety task serve sum.1 --type pure-calculation -- jq '.x | add'",
		Args: func(c *cobra.Command, args []string) error {
			if dash := c.ArgsLenAtDash(); len(args) < 2 || dash == 0 || dash > 1 {
				return errors.New("give the function's ID, then --, then the command")
			} else if s.Function.Type == "" {
				return errors.New("give --type: pure-calculation, query or action")
			} else if s.Jobs < 1 {
				return errors.New("--jobs must be at least 1")
			}
			return nil
		},
		RunE: a.action(func(ctx context.Context, args []string) error {
			s.Function.ID = text.Unwrap(args[0])
			if _, err := tasks.NewTask(tasks.Function(s.Function), nil); err != nil {
				return err
			}
			command := args[1:]
			if _, err := exec.LookPath(command[0]); err != nil {
				return usagef("cannot run the command: %w\nno shell is involved, so give the program and each argument as separate words", err)
			}
			s.Handle = func(ctx context.Context, args json.RawMessage) (json.RawMessage, error) {
				result, err := tasks.Execute(ctx, command, s.Function.Type, args)
				if err != nil && ctx.Err() == nil {
					note("a job failed: %s", printable(err.Error()))
				}
				return result, err
			}
			return a.serveTask(ctx, s)
		}),
	}
	c.Flags().StringVar(&s.Function.Type, "type", "", "the function's `TYPE`: pure-calculation, query or action")
	c.Flags().IntVar(&s.Jobs, "jobs", 4, "run up to `N` commands at once")
	c.Flags().StringVar(&s.Function.Backend, "backend", "", "serve only the requests that give this `NAME`")
	return c
}

// serveTask serves until ctx ends. Once it has begun, it outlasts restarts of the node.
func (a *app) serveTask(ctx context.Context, s client.TaskServer) error {
	var began, serving bool
	s.Ready = func() {
		began, serving = true, true
		note("ready: serving %s (%s), up to %d at once", s.Function.ID, s.Function.Type, s.Jobs)
	}
	for {
		c, err := a.runningNode()
		if err == nil {
			err = c.ServeTask(ctx, s)
			c.Close()
		}
		switch {
		case began && ctx.Err() != nil:
			return nil
		case !began || !errors.Is(err, fault.Unavailable):
			return err
		case serving:
			serving = false
			reason, _, _ := strings.Cut(err.Error(), "\n")
			note("%s; waiting for it to come back", printable(reason))
		}
		if !stream.Sleep(ctx, reofferEvery) {
			return nil
		}
	}
}
