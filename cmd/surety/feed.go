package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/fault"
)

func (a *app) feedCommand() *cobra.Command {
	c := group("feed", "Write and read signed logs", a.feedCreateCommand(), a.feedAppendCommand(), a.feedReadCommand(), a.feedForgetCommand())
	c.Example = "  surety feed create readings"
	return c
}

func (a *app) feedCreateCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "create NAME",
		Short: "Make a feed, and print its URI",
		Long: "Make a feed, register it on the channel, and print its URI.\n" +
			"The same account and name always give the same feed. Add /SUBFEED to the URI for further logs.",
		Example: "  uri=$(surety feed create readings)",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Feed, error) {
			return c.CreateFeed(ctx, args[0])
		}, func(f client.Feed) error { return say("%s", f.URI) }),
	}
}

func (a *app) feedAppendCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "append URI",
		Short: "Append JSON values from stdin, one a line",
		Long: fmt.Sprintf("Append JSON values from stdin, one a line and each up to %d MiB, as they arrive.\n", feeds.MaxMessage>>20) +
			"It returns when a majority of the holders has them on disk. At a bad line it stops, with all before it appended.",
		Example: "  echo '{\"celsius\": 21.5}' | surety feed append \"$uri\"\n  tail -f events.jsonl | surety feed append \"$uri/events\"",
		Args:    takes(1, 1),
		RunE: request(a, appendLines, func(r client.FeedAppend) error {
			if r.Fork != "" {
				note("warning: %s", printable(r.Fork))
			}
			return say("appended %s; the next position is %d", entryCount(r.Appended), r.Next)
		}),
	}
}

// appendLines sends stdin in batches. Each has what arrived during the one before.
func appendLines(ctx context.Context, c *client.Client, args []string) (total client.FeedAppend, _ error) {
	if _, err := feeds.ParseURI(args[0]); err != nil {
		return total, err
	}
	input := readMessages(os.Stdin)
	for first := true; ; first = false {
		messages, ended, err := input.take(ctx)
		// Empty input still checks the key, and sends what was written off the channel.
		if len(messages) > 0 || first && err == nil {
			r, failed := c.AppendFeed(ctx, args[0], messages...)
			switch {
			case ctx.Err() != nil:
				note("%s went in, and %d more may have", entryCount(total.Appended), len(messages))
				return total, ctx.Err()
			case failed != nil && first:
				return total, failed
			case failed != nil:
				return total, fmt.Errorf("%s went in, but for the next %d: %w", entryCount(total.Appended), len(messages), failed)
			}
			r.Appended += total.Appended
			total = r
		}
		if errors.Is(err, fault.Invalid) {
			return total, fmt.Errorf("%w\n%s went in before it; mend that line, and give the input again from there", err, entryCount(total.Appended))
		} else if err != nil {
			note("%s went in", entryCount(total.Appended))
		}
		if ended {
			return total, err
		}
	}
}

func entryCount(n int) string {
	if n == 1 {
		return "1 entry"
	}
	return fmt.Sprintf("%d entries", n)
}

func (a *app) feedReadCommand() *cobra.Command {
	var o client.FeedOptions
	var positions bool
	c := &cobra.Command{
		Use:   "read URI",
		Short: "Print a feed's JSON values, one a line",
		Long: "Print a feed's JSON values, one a line, after checking their signatures.\n" +
			"If the feed's key signed two entries for one position, it stops there, shows both, and exits with 6.",
		Example: "  surety feed read \"$uri\" --from 1000 --follow",
		Args:    takes(1, 1),
		RunE: a.action(func(ctx context.Context, args []string) error {
			return a.visit(ctx, func(c *client.Client, display *display) error {
				defer display.finish()
				out := bufio.NewWriterSize(os.Stdout, 64<<10)
				return c.ReadFeed(ctx, args[0], o, func(entries []client.FeedEntry) error {
					for _, e := range entries { // Flush has the writes' error
						if positions {
							_, _ = fmt.Fprintf(out, "{\"position\":%d,\"time\":%d,\"message\":%s}\n", e.Position, e.Time, e.Message)
						} else {
							_, _ = out.Write(e.Message)
							_ = out.WriteByte('\n')
						}
					}
					return out.Flush()
				})
			})
		}),
	}
	c.Flags().Uint64Var(&o.From, "from", 0, "start at position `N`, counting from 0")
	c.Flags().BoolVarP(&o.Follow, "follow", "f", false, "keep printing entries as they are appended")
	c.Flags().IntVar(&o.Limit, "limit", 0, "stop after `N` entries (default: no limit)")
	c.Flags().BoolVar(&positions, "positions", false, "print each entry as {position, time, message}")
	return c
}

func (a *app) feedForgetCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "forget URI",
		Short: "Drop this machine's copy of a feed, and its key",
		Long: "Drop this machine's copy of a feed, with all its subfeeds, and its key. The holders keep theirs.\n" +
			"Entries that never reached a channel are lost, and so is an imported key that never did.",
		Example: "  surety feed forget \"$uri\"",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Feed, error) {
			return c.ForgetFeed(ctx, args[0])
		}, func(f client.Feed) error { return say("forgot %s", f.URI) }),
	}
}
