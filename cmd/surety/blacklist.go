package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
)

func (a *app) blacklistCommand() *cobra.Command {
	add := a.listChange(&cobra.Command{
		Use:   "add [URI...|-]",
		Short: "Stop fetching and serving files, folders, pages or blocks",
		Long: "Stop fetching and serving files, folders, pages or blocks, wherever they lie. It is for providers and distributors.\n" +
			"A provider's copies are placed elsewhere. One that is the last stays on its disk, unserved.\n" +
			"With --channel-wide the storage lead does this for every node, and nothing is deleted.\n" +
			"All members can read the lists, and whoever is refused reads the reason.",
		Example: "  surety blacklist add sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3 --reason 'court order 12/26'\n" +
			"  surety blacklist add --channel-wide --from takedowns.txt",
	}, "listed", (*client.Client).AddToBlacklist)
	remove := a.listChange(&cobra.Command{
		Use:     "rm [URI...|-]",
		Short:   "Take entries off, by either of their names; a provider gets its copies back",
		Example: "  surety blacklist rm sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3",
	}, "taken off", (*client.Client).RemoveFromBlacklist)
	erase := &cobra.Command{
		Use:     "erase URI",
		Short:   "Destroy this node's copy of a file or tree that its own list forbids, even the last copy",
		Example: "  surety blacklist erase sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.File, error) {
			return c.EraseBlacklisted(ctx, args[0])
		}, func(f client.File) error { return say("erased %s", f.CID) }),
	}
	c := group("blacklist", "List what providers, distributors and the channel refuse to fetch and serve", add, remove, erase)
	c.Example = "  surety blacklist"
	c.RunE = request(a, func(ctx context.Context, c *client.Client, _ []string) ([]client.Blacklisted, error) {
		return c.Blacklists(ctx)
	}, showBlacklists)
	return c
}

// listChange completes a command that changes a blacklist.
func (a *app) listChange(c *cobra.Command, done string, change func(*client.Client, context.Context, []string, client.BlacklistOptions) (client.BlacklistChange, error)) *cobra.Command {
	var o client.BlacklistOptions
	var from string
	c.Args = func(c *cobra.Command, args []string) error {
		if len(args) == 0 && from == "" {
			return fmt.Errorf("give URIs, or a file of them with --from; the usage is: %s", c.UseLine())
		}
		return nil
	}
	c.RunE = request(a, func(ctx context.Context, c *client.Client, args []string) (client.BlacklistChange, error) {
		uris, err := urisWithFile(args, from)
		if err != nil {
			return client.BlacklistChange{}, err
		}
		return change(c, ctx, uris, o)
	}, func(r client.BlacklistChange) error {
		return say("%s: %s; entries on %s list: %s", done, count(int64(r.Names)), cmp.Or(when(o.ChannelWide, "the channel's"), "this account's"), count(int64(r.Entries)))
	})
	c.Flags().BoolVar(&o.ChannelWide, "channel-wide", false, "the channel's list, and not this account's (storage lead only)")
	c.Flags().StringVar(&from, "from", "", "also take the names in this `FILE`, one a line")
	if c.Name() == "add" {
		c.Flags().StringVar(&o.Reason, "reason", "", "why, a `TEXT` of up to 1,024 bytes")
	}
	return c
}

// urisWithFile is urisOf, and those in a file if one is named.
func urisWithFile(args []string, path string) ([]string, error) {
	switch path {
	case "":
		return urisOf(args)
	case "-":
		return urisOf(append(args, path))
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, usagef("cannot read the list of names: %w", err)
	}
	defer file.Close()
	more, err := readURIs(file)
	if err != nil {
		return nil, usagef("%q is no list of names: %w", path, err)
	}
	uris, err := urisOf(args)
	return append(uris, more...), err
}

func showBlacklists(entries []client.Blacklisted) error {
	if len(entries) == 0 {
		note("nothing is blacklisted")
		return nil
	}
	rows := [][]string{{"LIST", "CID", "SHA-1", "SINCE", "REASON"}}
	for _, e := range entries {
		rows = append(rows, []string{fmt.Sprintf("%.12s", e.List), cmp.Or(e.CID, "-"), cmp.Or(e.SHA1, "-"), e.Time.Local().Format(time.DateOnly), e.Reason})
	}
	return table(rows)
}
