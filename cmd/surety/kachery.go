package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

func (a *app) kacheryCommand() *cobra.Command {
	return group("kachery", "Move from kachery", a.importCommand())
}

func (a *app) importCommand() *cobra.Command {
	var o client.ImportOptions
	var damaged int
	take := request(a, func(ctx context.Context, c *client.Client, args []string) (client.Import, error) {
		dir, err := kacheryDir(args)
		if err != nil {
			return client.Import{}, err
		}
		result, err := c.ImportKachery(ctx, dir, o)
		damaged = len(result.Damaged)
		return result, err
	}, func(result client.Import) error { return showImport(result, o) })
	c := &cobra.Command{
		Use:   "import [DIR]",
		Short: "Take in a kachery store: its files, links, mutables and feeds",
		Long: "Take in a kachery store: its files, links, mutables and feeds. DIR defaults to $KACHERY_STORAGE_DIR, then ~/kachery-storage.\n" +
			"Files are checked and linked, not copied, and DIR is not changed. It can be run again, and needs no running node.\n" +
			"What is damaged is listed, with exit 6, after all the rest has gone in.",
		Example: "  surety kachery import\n  surety kachery import ~/.kachery-cloud --put",
		Args:    takes(0, 1),
		RunE: func(c *cobra.Command, args []string) error {
			if err := take(c, args); err != nil || damaged == 0 {
				return err
			}
			return fault.Corrupt.Errorf("left out as damaged: %d; all the rest was imported\nrestore them from a backup if you have one, and import again", damaged)
		},
	}
	c.Flags().BoolVar(&o.Put, "put", false, "also put the files and your feeds on the channel, for every member to read")
	return c
}

func kacheryDir(args []string) (string, error) {
	if len(args) > 0 {
		return args[0], nil
	}
	dir := cmp.Or(os.Getenv("KACHERY_STORAGE_DIR"), "~/kachery-storage")
	if rest, ok := strings.CutPrefix(dir, "~/"); ok {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", usagef("%w: name kachery's folder", err)
		}
		dir = filepath.Join(home, rest)
	}
	return dir, nil
}

func showImport(r client.Import, o client.ImportOptions) error {
	var lines []string
	for _, d := range r.Damaged {
		lines = append(lines, fmt.Sprintf("damaged %s: %s", d.Kind, text.Safe(d.Name)), "  "+d.Problem)
	}
	count := func(what string, c client.ImportCount) {
		lines = append(lines, fmt.Sprintf("%s: %d added, %d here already", what, c.Added, c.Present))
	}
	count("files", r.Files)
	count("links", r.Links)
	count("mutables", r.Mutables)
	if r.Differ > 0 {
		lines = append(lines, fmt.Sprintf("  keeping the other value that they have here: %d", r.Differ))
	}
	count("feed entries", r.Entries)
	foreign := 0
	for _, s := range r.Subfeeds {
		if !s.Writable {
			foreign++
		}
	}
	if foreign > 0 {
		lines = append(lines, fmt.Sprintf("  subfeeds without their key, which can be read on this machine only: %d", foreign))
	}
	lines = append(lines, fmt.Sprintf("added: %s, damaged: %d", size(r.Bytes), len(r.Damaged)))
	if o.Put {
		lines = append(lines, fmt.Sprintf("files put on the channel: %d", r.Put))
	} else {
		defer note("nothing was put on a channel; to let other members read it, import again with --put")
	}
	return say("%s", printable(strings.Join(lines, "\n")))
}
