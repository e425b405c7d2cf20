package main

import (
	"cmp"
	"context"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/text"
)

func (a *app) uploadsCommand() *cobra.Command {
	var all bool
	list := &cobra.Command{
		Use:     "ls",
		Short:   "List the files that are committed, and that no holder has accepted yet",
		Example: "  surety uploads ls",
		Args:    takes(0, 0),
		RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) ([]client.Upload, error) {
			return c.Uploads(ctx, all)
		}, showUploads),
	}
	list.Flags().BoolVar(&all, "all", false, "everyone's, and not only those of this account's bags or for this node to send")

	var node string
	reset := &cobra.Command{
		Use:     "reset URI...|-",
		Short:   "Give pending files a new expiry, and say which node may send their bytes",
		Example: "  surety uploads reset sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3 --node 12D3KooW...",
		Args:    takes(1, many),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) ([]client.Upload, error) {
			uris, err := urisOf(args)
			if err != nil {
				return nil, err
			}
			return c.ResetUploads(ctx, uris, node)
		}, showUploads),
	}
	reset.Flags().StringVar(&node, "node", "", "the new upload key: a member's `NODE` or account (default: this node)")

	var reason string
	block := &cobra.Command{
		Use:     "block --reason TEXT",
		Short:   "Refuse every new put on the channel (storage lead)",
		Example: "  surety uploads block --reason 'disks are replaced until Monday'",
		Args:    takes(0, 0),
		RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) (client.UploadBlock, error) {
			return c.BlockUploads(ctx, reason)
		}, showBlock),
	}
	block.Flags().StringVar(&reason, "reason", "", "the `TEXT` that whoever is refused is told")

	c := group("uploads", "Show whether uploads are blocked, or see to those that are unfinished", list, reset,
		&cobra.Command{
			Use:   "send PATH|-",
			Short: "Send the bytes of a pending file whose upload key is this node",
			Long: "Send the bytes of a pending file or directory whose upload key is this node.\n" +
				"It commits to nothing and pays no fee, so it needs no right to write to the bag.",
			Example: "  surety uploads send scan.nwb",
			Args:    takes(1, 1),
			RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.File, error) {
				return fromInput(args[0],
					func(path string) (client.File, error) { return c.Send(ctx, path) },
					func(r io.Reader) (client.File, error) { return c.SendStream(ctx, r) })
			}, showURI),
		}, block,
		&cobra.Command{
			Use:     "unblock",
			Short:   "Take puts again (storage lead)",
			Example: "  surety uploads unblock",
			Args:    takes(0, 0),
			RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) (client.UploadBlock, error) {
				return c.UnblockUploads(ctx)
			}, showBlock),
		})
	c.Example = "  surety uploads"
	c.RunE = request(a, func(ctx context.Context, c *client.Client, _ []string) (client.UploadBlock, error) {
		return c.UploadBlock(ctx)
	}, showBlock)
	return c
}

func showBlock(b client.UploadBlock) error {
	if b.Blocked {
		return say("uploads are blocked: %s", text.Safe(b.Reason))
	}
	return say("uploads are open")
}

func showUploads(uploads []client.Upload) error {
	if len(uploads) == 0 {
		return nil
	}
	rows := [][]string{{"NAME", "SIZE", "BAG", "KEY", "EXPIRES", "URI"}}
	for _, u := range uploads {
		rows = append(rows, []string{u.Name, size(u.Size), u.Bag.Name, cmp.Or(u.Key, "(HTTP)"), u.Expires.Local().Format(time.DateTime), u.URI})
	}
	return table(rows)
}
