package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

func (a *app) statCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "stat URI",
		Short:   "Show a file's names, size and holders",
		Example: "  surety stat sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.File, error) {
			return c.Stat(ctx, args[0])
		}, func(f client.File) error {
			var rows [][]string
			for _, row := range [][]string{
				{"uri", f.URI}, {"cid", f.CID}, {"sha1", f.SHA1},
				{"size", fmt.Sprintf("%d bytes (%s)", f.Size, size(f.Size))},
				{"here", whereabouts(f)}, {"shared from", f.Shared},
			} {
				if row[1] != "" {
					rows = append(rows, row)
				}
			}
			for _, holder := range f.Holders {
				rows = append(rows, []string{"holder", holder})
			}
			return table(rows)
		}),
	}
}

func whereabouts(f client.File) string {
	switch {
	case f.Shared != "":
		return "shared"
	case f.Local:
		return "stored"
	}
	return "no"
}

// optional returns the one argument, or "" if there is none.
func optional(args []string) string { return strings.Join(args, "") }

func (a *app) lsCommand() *cobra.Command {
	var inside bool
	return &cobra.Command{
		Use:     "ls [URI]",
		Short:   "List what is stored here or was put by this account, or a directory's entries",
		Example: "  surety ls",
		Args:    takes(0, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) ([]client.File, error) {
			inside = len(args) > 0
			return c.List(ctx, optional(args))
		}, func(files []client.File) error {
			if len(files) == 0 {
				return nil
			}
			rows := [][]string{{"NAME", "SIZE", "HERE", "HOLDERS", "URI"}}
			for _, f := range files {
				name, bytes, holders := f.Name, size(f.Size), strconv.Itoa(len(f.Holders))
				if f.Dir {
					name += "/"
				}
				if inside {
					holders = "-"
				}
				if inside && f.Dir {
					bytes = "-"
				}
				rows = append(rows, []string{name, bytes, whereabouts(f), holders, f.URI})
			}
			return table(rows)
		}),
	}
}

func (a *app) rmCommand() *cobra.Command {
	var o client.RemoveOptions
	c := &cobra.Command{
		Use:   "rm URI",
		Short: "Remove a file or directory from this node, and from the channel if this account put it",
		Long: "Remove a file or directory from this node. If this account put it on the channel, its holders drop it too.\n" +
			"Files with the same bytes are one file, whatever their names.\n" +
			"A shared file stops being served, and stays where it lies.",
		Example: "  surety rm --local sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Removal, error) {
			return c.Remove(ctx, args[0], o)
		}, func(r client.Removal) error {
			var places []string
			if r.Local {
				places = append(places, "this node")
			}
			for _, name := range r.Channels {
				places = append(places, "channel "+name)
			}
			return say("removed %s from %s", r.CID, strings.Join(places, " and "))
		}),
	}
	c.Flags().BoolVar(&o.Local, "local", false, "drop only this node's copy, and leave the channel's")
	c.Flags().BoolVar(&o.Force, "force", false, "drop this node's copy even if no holder has accepted one")
	return c
}

func (a *app) verifyCommand() *cobra.Command {
	var damaged int
	check := request(a, func(ctx context.Context, c *client.Client, args []string) (client.Verification, error) {
		v, err := c.Verify(ctx, optional(args))
		damaged = len(v.Damaged)
		return v, err
	}, func(v client.Verification) error {
		for _, d := range v.Damaged {
			if err := say("%s", printable("damaged: "+d.URI+"\n  "+d.Problem)); err != nil {
				return err
			}
		}
		return say("checked: %d (%s), damaged: %d", v.Checked, size(v.Bytes), len(v.Damaged))
	})
	return &cobra.Command{
		Use:     "verify [URI]",
		Short:   "Rehash what is stored here; exit 6 if any of it is damaged",
		Long: "Rehash what is stored here; exit 6 if any of it is damaged.\n" +
			"A damaged file moves to quarantine/ in the home until it is mended, and one there that proves whole moves back.",
		Example: "  surety verify",
		Args:    takes(0, 1),
		RunE: func(c *cobra.Command, args []string) error {
			if err := check(c, args); err != nil || damaged == 0 {
				return err
			}
			return fault.Corrupt.Errorf("%d of the stored files and trees are damaged\nmend each with `surety get URI` if the channel has it, or put it again", damaged)
		},
	}
}

func (a *app) gcCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "gc",
		Short:   "Free the space of unfinished downloads and of directories laid out by get",
		Long: "Free the space of unfinished downloads and of directories laid out by get, and of the local copies of a store in a bucket.\n" +
			"It removes nothing that is held, works on a full disk, and may run beside other commands.",
		Example: "  surety gc",
		Args:    takes(0, 0),
		RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) (client.Collection, error) {
			return c.Collect(ctx)
		}, func(c client.Collection) error { return say("freed %s", size(c.Freed)) }),
	}
}
