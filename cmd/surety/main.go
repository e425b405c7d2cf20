// Command surety is a peer-to-peer storage node, and the commands that drive it.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/surety-store/surety/cmd/surety/internal/warmup"
	"github.com/surety-store/surety/internal/fault"
)

func main() {
	warmup.Done()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	// A second signal ends the process at once.
	context.AfterFunc(ctx, stop)
	// A closed pipe is an error to handle: other commands may depend on this one.
	signal.Ignore(syscall.SIGPIPE)
	os.Exit(run(ctx, os.Args[1:]))
}

// run returns the exit code, which is the kind of the failure.
func run(ctx context.Context, args []string) int {
	a := &app{}
	root := a.rootCommand()
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(ctx)
	switch {
	case err == nil, errors.Is(err, syscall.EPIPE) && fault.Of(err) == fault.Other:
		return 0
	case !a.started:
		err = fault.Invalid.Errorf("%w\nsee `%s --help`", err, cmd.CommandPath())
	case errors.Is(err, context.Canceled) && ctx.Err() != nil:
		err = errors.New("interrupted; give the same command again to go on")
	case errors.Is(err, context.DeadlineExceeded) && a.timeout > 0:
		err = fault.Unavailable.Errorf("gave up after %s\nraise --timeout, or see `surety status`", a.timeout)
	}
	fmt.Fprintln(os.Stderr, "surety:", printable(err.Error()))
	return int(fault.Of(err))
}
