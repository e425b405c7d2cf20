package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

func (a *app) statCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "stat URI",
		Short:   "Show a file's names, size, bags and holders",
		Example: "  surety stat sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.File, error) {
			return c.Stat(ctx, args[0])
		}, func(f client.File) error {
			var bags []string
			for _, b := range f.Bags {
				bags = append(bags, fmt.Sprintf("%s (%d)", b.Name, b.ID))
			}
			return facts(slices.Concat([][]string{
				{"uri", f.URI}, {"cid", f.CID}, {"sha1", f.SHA1}, {"size", exactSize(f.Size)},
				{"here", whereabouts(f)}, {"shared from", f.Shared}, {"pending", when(f.Pending, "no holder has accepted it yet")},
				{"blacklisted", when(f.Blacklisted, "for the whole channel")},
			}, each("bag", bags), each("holder", f.Holders), each("damaged on", f.Damaged), each("declined by", f.Declined), each("withheld on", f.Withheld)))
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
	var bag string
	c := &cobra.Command{
		Use:     "ls [URI]",
		Short:   "List what is stored here or lies in this account's bags, or a directory's entries",
		Example: "  surety ls\n  surety ls --bag scans",
		Args:    takes(0, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) ([]client.File, error) {
			switch inside = len(args) > 0; {
			case bag == "":
				return c.List(ctx, optional(args))
			case inside:
				return nil, usagef("give a directory's URI or --bag, not both")
			}
			return c.ListBag(ctx, bag)
		}, func(files []client.File) error {
			if len(files) == 0 {
				return nil
			}
			rows := [][]string{{"NAME", "SIZE", "HERE", "HOLDERS", "BAGS", "URI"}}
			for _, f := range files {
				var bags []string
				for _, b := range f.Bags {
					bags = append(bags, b.Name)
				}
				bytes, holders := size(f.Size), cmp.Or(when(f.Pending, "pending"), strconv.Itoa(len(f.Holders)))
				if len(f.Damaged) > 0 {
					holders += fmt.Sprintf(" (%d damaged)", len(f.Damaged))
				}
				if inside {
					holders = "-"
				}
				if inside && f.Dir {
					bytes = "-"
				}
				rows = append(rows, []string{f.Name + when(f.Dir, "/"), bytes, whereabouts(f), holders, cmp.Or(strings.Join(bags, ","), "-"), f.URI})
			}
			return table(rows)
		}),
	}
	bagFlag(c, &bag, "only what lies in this `BAG`, which may be anyone's")
	return c
}

func (a *app) rmCommand() *cobra.Command {
	var o client.RemoveOptions
	list := func(args []string) bool { return len(args) > 1 || args[0] == "-" || o.IgnoreMissing }
	c := &cobra.Command{
		Use:   "rm URI...|-",
		Short: "Remove files or directories from this node, and from this account's bags",
		Long: "Remove files or directories from this node. If one lies in a bag that this account can write to, its holders drop it too.\n" +
			"Files with the same bytes are one file, whatever their names.\n" +
			"A shared file stops being served, and stays where it lies.\n" +
			"With - the URIs are read from stdin. All are checked before any is removed, and for a list --json prints an array.",
		Example: "  surety rm --local sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3\n  surety rm --bag scans - < old.txt",
		Args:    takes(1, many),
		RunE: requestEach(a, list, func(ctx context.Context, c *client.Client, args []string) ([]client.Removal, error) {
			if !list(args) {
				removal, err := c.Remove(ctx, args[0], o)
				return []client.Removal{removal}, err
			}
			uris, err := urisOf(args)
			if err != nil {
				return nil, err
			}
			return c.RemoveAll(ctx, uris, o)
		}, func(r client.Removal) error {
			var places []string
			if r.Local {
				places = append(places, "this node")
			}
			for _, name := range r.Channels {
				places = append(places, cmp.Or(when(o.Bag != "", "bag "+text.Safe(o.Bag)), "channel "+name))
			}
			return say("removed %s from %s", r.CID, strings.Join(places, " and "))
		}),
	}
	bagFlag(c, &o.Bag, "take them out of this `BAG` only; needed for a file that lies in several")
	c.Flags().BoolVar(&o.Local, "local", false, "drop only this node's copy, and leave the channel's")
	c.Flags().BoolVar(&o.Force, "force", false, "drop this node's copy even if no holder has accepted one, or it is left from serving as a provider")
	c.Flags().BoolVar(&o.IgnoreMissing, "ignore-missing", false, "pass over those that are not there")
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
		Use:   "verify [URI]",
		Short: "Rehash what is stored here; exit 6 if any of it is damaged",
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
		Use:   "gc",
		Short: "Free the space of unfinished downloads and of directories laid out by get",
		Long: "Free the space of unfinished downloads and of directories laid out by get, and of the local copies of a store in a bucket.\n" +
			"It removes nothing that is held, works on a full disk, and may run beside other commands.",
		Example: "  surety gc",
		Args:    takes(0, 0),
		RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) (client.Collection, error) {
			return c.Collect(ctx)
		}, func(c client.Collection) error { return say("freed %s", size(c.Freed)) }),
	}
}
