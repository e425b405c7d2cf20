package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/daemon"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/home"
)

// app holds the flags that every command takes.
type app struct {
	homeDir string
	json    bool
	timeout time.Duration
	channel string
	// started is set once the usage has been found good.
	started bool
}

const rootHelp = `Surety stores files among peers that share data but not a server.

Sizes are accepted as people type them: 20MB, 1.5 GiB.

Exit codes:
  0  done
  1  any other failure
  2  bad usage or malformed input
  3  not found: no one knows this name
  4  unavailable: known, but the node, holders or the ledger cannot be reached now
  5  refused: permission, credit, quota or blacklist
  6  corrupt data`

func (a *app) rootCommand() *cobra.Command {
	root := group("surety", "A peer-to-peer storage node")
	root.Long = rootHelp
	root.Example = "  surety demo"
	root.SilenceUsage, root.SilenceErrors = true, true
	flags := root.PersistentFlags()
	flags.StringVar(&a.homeDir, "home", "", "the node's folder, `DIR` (default $SURETY_HOME, or ~/.surety)")
	flags.BoolVar(&a.json, "json", false, "print the result as JSON")
	flags.Var((*durationValue)(&a.timeout), "timeout", "give up after this long, such as 30s or 2h (default: never)")
	flags.StringVar(&a.channel, "channel", "", "the channel's `NAME` or ID; needless with one channel")

	cobra.EnableCommandSorting = false
	add := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, c := range commands {
			c.GroupID = title
			root.AddCommand(c)
		}
	}
	add("Node", a.initCommand(), a.runCommand(), a.statusCommand(), a.healthCommand(), a.doctorCommand())
	add("Channel", a.channelCommand(), a.inviteCommand(), a.joinCommand(), a.membersCommand(), a.bondCommand())
	add("Files", a.putCommand(), a.shareCommand(), a.getCommand(), a.catCommand(),
		a.statCommand(), a.lsCommand(), a.rmCommand(), a.verifyCommand(), a.gcCommand())
	add("Placement", a.bagCommand(), a.bucketCommand(), a.uploadsCommand(), a.drainCommand())
	add("Credit and blacklists", a.creditCommand(), a.ratesCommand(), a.blacklistCommand())
	add("Web and IPFS", slices.Concat(a.gatewayCommands(), a.distributionCommands(), a.ipfsCommands())...)
	add("Feeds, tasks and kachery", a.feedCommand(), a.taskCommand(), a.kacheryCommand())
	add("Simulations", a.demoCommand(), a.simCommand())
	return root
}

// group is a command that only holds others.
func group(use, short string, commands ...*cobra.Command) *cobra.Command {
	c := &cobra.Command{
		Use: use, Short: short, SuggestionsMinimumDistance: 2,
		Args: func(c *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			if near := c.SuggestionsFor(args[0]); len(near) > 0 {
				return fmt.Errorf("unknown command %q; did you mean %q?", args[0], near[0])
			}
			return fmt.Errorf("unknown command %q", args[0])
		},
		RunE: func(c *cobra.Command, _ []string) error { return c.Help() },
	}
	c.AddCommand(commands...)
	return c
}

// takes checks the number of arguments, and shows the usage if it is off.
func takes(least, most int) cobra.PositionalArgs {
	return func(c *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("wrong number of arguments, %d; the usage is: %s", len(args), c.UseLine())
		}
		return nil
	}
}

type runFunc = func(*cobra.Command, []string) error

// action is a command's work, under its --timeout.
func (a *app) action(do func(ctx context.Context, args []string) error) runFunc {
	return func(c *cobra.Command, args []string) error {
		a.started = true
		ctx := c.Context()
		if a.timeout > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, a.timeout)
			defer cancel()
		}
		return do(ctx, args)
	}
}

// request is a command that asks the node for a result, and prints it.
func request[R any](a *app, ask func(context.Context, *client.Client, []string) (R, error), show func(R) error) runFunc {
	return a.action(func(ctx context.Context, args []string) error {
		return a.visit(ctx, func(c *client.Client, display *display) error {
			result, err := ask(ctx, c, args)
			display.finish()
			if err != nil {
				return err
			}
			return emit(a, result, show)
		})
	})
}

// requestEach is request for a command that takes a list. Given a single thing,
// it prints that one's result, and otherwise an array.
func requestEach[R any](a *app, list func([]string) bool, ask func(context.Context, *client.Client, []string) ([]R, error), show func(R) error) runFunc {
	return func(c *cobra.Command, args []string) error {
		if !list(args) {
			return request(a, func(ctx context.Context, c *client.Client, args []string) (one R, _ error) {
				all, err := ask(ctx, c, args)
				if err != nil {
					return one, err
				}
				return all[0], nil
			}, show)(c, args)
		}
		return request(a, ask, func(all []R) error {
			for _, one := range all {
				if err := show(one); err != nil {
					return err
				}
			}
			return nil
		})(c, args)
	}
}

// visit calls use with a client of the node, or of the store if no node runs.
func (a *app) visit(ctx context.Context, use func(*client.Client, *display) error) error {
	h, err := a.openHome()
	if err != nil {
		return err
	}
	return daemon.Visit(ctx, h, logger(slog.LevelWarn), func(c *client.Client) error {
		display := newDisplay(os.Stderr)
		return interruptible(ctx, func() error { return use(c.On(a.channel).Observed(display.event), display) })
	}, func() { _ = os.Stdout.Close() })
}

// interruptible runs fn, but leaves it behind if ctx ends while it is stuck
// on stdin or stdout.
func interruptible(ctx context.Context, fn func() error) error {
	const toTidyUp = 250 * time.Millisecond
	done := make(chan error, 1)
	go func() { done <- fn() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-done:
		return err
	case <-time.After(toTidyUp):
		return ctx.Err()
	}
}

func (a *app) dir() (string, error) {
	if a.homeDir != "" {
		return a.homeDir, nil
	}
	return home.Default()
}

func (a *app) openHome() (*home.Home, error) {
	dir, err := a.dir()
	if err != nil {
		return nil, err
	}
	return home.Open(dir)
}

func logger(level slog.Level) *slog.Logger {
	return slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
}

func usagef(format string, args ...any) error { return fault.Invalid.Errorf(format, args...) }
