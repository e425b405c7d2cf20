package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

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

// withShareFlag adds the flag that lets a feed onto a second channel.
func withShareFlag(o *client.FeedWriteOptions, c *cobra.Command) *cobra.Command {
	c.Flags().BoolVar(&o.ShareEntries, "share-entries", false, "if the feed is on another channel, show all its entries, past and future, on both")
	return c
}

// warnings prints each warning once.
type warnings []string

func (shown *warnings) show(all []string) {
	for _, w := range all {
		if !slices.Contains(*shown, w) {
			*shown = append(*shown, w)
			note("warning: %s", printable(w))
		}
	}
}

func (a *app) feedCreateCommand() *cobra.Command {
	var o client.FeedWriteOptions
	return withShareFlag(&o, &cobra.Command{
		Use:   "create NAME",
		Short: "Make a feed, and print its URI",
		Long: "Make a feed, register it on the channel, and print its URI.\n" +
			"The same account and name always give the same feed. Add /SUBFEED to the URI for further logs.",
		Example: "  uri=$(surety feed create readings)",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Feed, error) {
			feed, err := c.CreateFeed(ctx, args[0], o)
			new(warnings).show(feed.Warnings)
			return feed, err
		}, func(f client.Feed) error { return say("%s", f.URI) }),
	})
}

func (a *app) feedAppendCommand() *cobra.Command {
	var o client.FeedWriteOptions
	return withShareFlag(&o, &cobra.Command{
		Use:   "append URI",
		Short: "Append JSON values from stdin, one a line",
		Long: fmt.Sprintf("Append JSON values from stdin, one a line and each up to %d MiB, as they arrive.\n", feeds.MaxMessage>>20) +
			"It returns when a majority of the holders has them on disk. At a bad line it stops, with all before it appended.",
		Example: "  echo '{\"celsius\": 21.5}' | surety feed append \"$uri\"\n  tail -f events.jsonl | surety feed append \"$uri/events\"",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.FeedAppend, error) {
			return appendLines(ctx, c, args[0], o)
		}, func(r client.FeedAppend) error {
			return say("appended %s; the next position is %d", entryCount(r.Appended), r.Next)
		}),
	})
}

// checkFeedURI points out a slash at the end, which is more often a slip than a name.
func checkFeedURI(uri string) error {
	ref, err := feeds.ParseURI(uri)
	if empty, _ := feeds.SubfeedNamed(""); err == nil && ref.Subfeed == empty {
		note("this is the subfeed whose name is empty; the default one is %s, without a slash", ref.Feed.URI())
	}
	return err
}

// appendLines sends stdin in batches. Each has what arrived during the one before.
func appendLines(ctx context.Context, c *client.Client, uri string, o client.FeedWriteOptions) (total client.FeedAppend, _ error) {
	if err := checkFeedURI(uri); err != nil {
		return total, err
	}
	input := readMessages(os.Stdin)
	var shown warnings
	for first := true; ; first = false {
		messages, ended, err := input.take(ctx)
		// Empty input still checks the key, and sends what was written off the channel.
		if len(messages) > 0 || first && err == nil {
			r, failed := c.AppendFeed(ctx, uri, messages, o)
			switch {
			case ctx.Err() != nil:
				note("%s went in, and %d more may have", entryCount(total.Appended), len(messages))
				return total, ctx.Err()
			case failed != nil && first:
				return total, failed
			case failed != nil:
				return total, fmt.Errorf("%s went in, but for the next %d: %w", entryCount(total.Appended), len(messages), failed)
			}
			shown.show(r.Warnings)
			total = client.FeedAppend{Appended: total.Appended + r.Appended, Next: r.Next, Warnings: shown}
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

func entryCount[N int | uint64](n N) string {
	if n == 1 {
		return "1 entry"
	}
	return fmt.Sprintf("%d entries", n)
}

func (a *app) feedForgetCommand() *cobra.Command {
	var force bool
	c := &cobra.Command{
		Use:   "forget URI",
		Short: "Drop a feed's conflicting entries, or else this machine's copy and key",
		Long: "After a fork, move this machine's entries that conflict with the holders' to a file, and keep all else.\n" +
			"If none conflict, drop this machine's copy of the feed, with all its subfeeds, and its key. The holders keep theirs.\n" +
			"Entries or a key that the holders lack are dropped only with --force.",
		Example: "  surety feed forget \"$uri\"",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.FeedForget, error) {
			return c.ForgetFeed(ctx, args[0], force)
		}, showForgotten),
	}
	c.Flags().BoolVar(&force, "force", false, "drop the whole copy and the key, even if they are the only ones")
	return c
}

func showForgotten(f client.FeedForget) error {
	for _, c := range f.Conflicts {
		if err := say("dropped %s of %s from position %d on, and saved the messages in %s", entryCount(c.Count), c.URI, c.From, printable(c.Path)); err != nil {
			return err
		}
	}
	switch {
	case f.KeptKey:
		return say("kept the key and the other %s; to add the saved messages after the holders', give their file to `surety feed append`", entryCount(f.KeptEntries))
	case len(f.Conflicts) > 0:
		return say("kept the other %s", entryCount(f.KeptEntries))
	case f.KeptEntries > 0:
		return say("forgot %s, but for the %s that this node keeps as its holder", f.URI, entryCount(f.KeptEntries))
	default:
		return say("forgot %s; nothing of it is kept on this machine", f.URI)
	}
}
