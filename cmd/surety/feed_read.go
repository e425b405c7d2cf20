package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/stream"
)

// resumeEvery is how often a follower that has lost its node looks for it.
const resumeEvery = 250 * time.Millisecond

func (a *app) feedReadCommand() *cobra.Command {
	var r feedReader
	c := &cobra.Command{
		Use:   "read URI",
		Short: "Print a feed's JSON values, one a line",
		Long: "Print a feed's JSON values, one a line, after checking their signatures.\n" +
			"If the feed's key signed two entries for one position, it stops there, shows both, and exits with 6.",
		Example: "  surety feed read \"$uri\" --from 1000 --follow",
		Args:    takes(1, 1),
		RunE: a.action(func(ctx context.Context, args []string) error {
			if r.Limit < 0 {
				return usagef("--limit takes a number of entries, or 0 for no limit, and not %d", r.Limit)
			} else if err := checkFeedURI(args[0]); err != nil {
				return err
			}
			r.uri, r.out = args[0], bufio.NewWriterSize(os.Stdout, 64<<10)
			err := a.visit(ctx, func(c *client.Client, display *display) error { return r.read(ctx, c, display) })
			if r.Follow && r.begun && ctx.Err() == nil && errors.Is(err, fault.Unavailable) {
				return interruptible(ctx, func() error { return a.resume(ctx, &r) })
			}
			return err
		}),
	}
	c.Flags().Uint64Var(&r.From, "from", 0, "start at position `N`, counting from 0")
	c.Flags().BoolVarP(&r.Follow, "follow", "f", false, "keep printing entries as they are appended, also after the node restarts")
	c.Flags().IntVar(&r.Limit, "limit", 0, "stop after `N` entries (default: no limit)")
	c.Flags().BoolVar(&r.positions, "positions", false, "print each entry as {position, time, message}")
	return c
}

// feedReader prints entries. Its options say what is left to read.
type feedReader struct {
	client.FeedOptions
	uri       string
	positions bool
	out       *bufio.Writer
	begun     bool // the node has given entries, or begun to follow
	done      bool // the limit is reached
}

func (r *feedReader) read(ctx context.Context, c *client.Client, display *display) error {
	defer display.finish()
	err := c.Observed(func(e client.Event) {
		if e.Phase == client.PhaseFollowing {
			r.begun = true
		} else {
			display.event(e)
		}
	}).ReadFeed(ctx, r.uri, r.FeedOptions, r.print)
	if r.done && errors.Is(err, fault.Unavailable) {
		return nil
	}
	return err
}

func (r *feedReader) print(entries []client.FeedEntry) error {
	for _, e := range entries { // Flush has the writes' error
		if r.positions {
			_, _ = fmt.Fprintf(r.out, "{\"position\":%d,\"time\":%d,\"message\":%s}\n", e.Position, e.Time, e.Message)
		} else {
			_, _ = r.out.Write(e.Message)
			_ = r.out.WriteByte('\n')
		}
	}
	if r.begun, r.From = true, r.From+uint64(len(entries)); r.Limit > 0 {
		r.Limit -= len(entries)
		r.done = r.Limit == 0
	}
	return r.out.Flush()
}

// resume follows on once the node is back. It never opens the store itself,
// which would keep the node from starting.
func (a *app) resume(ctx context.Context, r *feedReader) error {
	dir, err := a.dir()
	if err != nil {
		return err
	}
	for {
		if r.begun {
			note("lost the node; the feed goes on from entry %d when it is back", r.From)
			r.begun = false
		}
		if !stream.Sleep(ctx, resumeEvery) {
			return ctx.Err()
		}
		c, err := client.Open(dir)
		if err == nil {
			err = r.read(ctx, c.On(a.channel), newDisplay(os.Stderr))
			c.Close()
		}
		if !errors.Is(err, fault.Unavailable) {
			return err
		}
	}
}
