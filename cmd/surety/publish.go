package main

import (
	"cmp"
	"context"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/kachery/uri"
	"github.com/surety-store/surety/internal/text"
)

const keepOldUsage = "leave what the name pointed to in the service's bag"

func (a *app) publishCommand() *cobra.Command {
	var o client.PublishOptions
	c := &cobra.Command{
		Use:   "publish PATH|URI|- SERVICE[:/PATH]",
		Short: "Have gateways serve a file or folder under a name, and print its route",
		Long: "Have gateways serve a file or folder at /service/SERVICE/PATH. A folder with an index.html is a website.\n" +
			"A SERVICE is a bag, named like one part of a host name, and goes to whoever first publishes in it.\n" +
			"A local path is put in that bag first. The name then changes in one step, so readers never see half a site.\n" +
			"The old version is deleted if it lies in that bag and has no other name, unless --keep-old is given or the new one is empty.",
		Example: "  surety publish ./public docs\n  surety publish report.pdf docs:/2027/report.pdf --keep-old\n  surety publish ipfs://bafybeifj2lo25p5in4fwtvgrsyhmnhffkoiqzpnxlogygif6omsvss6y2e docs:/v1",
		Args:    takes(2, 2),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (p client.Publication, err error) {
			what, address := args[0], args[1]
			if _, absent := os.Stat(what); absent != nil && what != "-" {
				if _, err := uri.Parse(what); err != nil {
					return p, usagef("cannot publish it as a path: %w\nnor as a URI: %w", absent, err)
				}
				return c.PublishURI(ctx, what, address, o)
			}
			return fromInput(what,
				func(path string) (client.Publication, error) { return c.Publish(ctx, path, address, o) },
				func(r io.Reader) (client.Publication, error) { return c.PublishStream(ctx, r, address, o) })
		}, func(p client.Publication) error { return say("%s", p.Route) }),
	}
	c.Flags().BoolVar(&o.KeepOld, "keep-old", false, keepOldUsage)
	return c
}

func (a *app) unpublishCommand() *cobra.Command {
	var o client.PublishOptions
	c := &cobra.Command{
		Use:   "unpublish SERVICE[:/PATH]",
		Short: "Remove a name",
		Long: "Remove one name; those below it stay. Its object is deleted if it lies in the service's bag and has no other name,\n" +
			"unless --keep-old is given. `surety bag delete SERVICE --force` removes a whole service.",
		Example: "  surety unpublish docs:/v1",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.NameChange, error) {
			return c.Unpublish(ctx, args[0], o)
		}, func(n client.NameChange) error { return say("unpublished %s", text.Safe(addressText(n.Address))) }),
	}
	c.Flags().BoolVar(&o.KeepOld, "keep-old", false, keepOldUsage)
	return c
}

func addressText(a client.Address) string { return a.Service + ":/" + a.Path }

func (a *app) namesCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "names [SERVICE[:/PATH]]",
		Short:   "List what is published, and the names whose objects have left the channel",
		Example: "  surety names docs",
		Args:    takes(0, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) ([]client.Name, error) {
			return c.Names(ctx, optional(args))
		}, func(names []client.Name) error {
			rows := [][]string{{"NAME", "SIZE", "PUBLISHED", "BY", "URI"}}
			for _, n := range names {
				rows = append(rows, []string{
					addressText(n.Address), cmp.Or(when(n.Dangling, "dangling"), size(n.Size)), n.Time.Local().Format(time.DateTime), short(n.Publisher), n.URI,
				})
			}
			return table(rows)
		}),
	}
}

func (a *app) locateCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "locate URI|SERVICE:/PATH",
		Short: "Print the URLs at which distributors serve a file, a folder or a name",
		Long: "Print one URL for each live distributor that serves a bag with this file, folder or name.\n" +
			"If it is known and none serves it, the list is empty, and a note says why. An unknown name gives exit 3.",
		Example: "  surety locate sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3/scan.nwb\n  surety locate docs:/index.html",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Whereabouts, error) {
			return c.Locate(ctx, args[0])
		}, func(w client.Whereabouts) error {
			for _, url := range w.URLs {
				if err := say("%s", url); err != nil {
					return err
				}
			}
			return nil
		}),
	}
}
