package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
)

func asTyped(typed string) (string, error) { return typed, nil }

func (a *app) familyCommand() *cobra.Command {
	var metadata string
	create := &cobra.Command{
		Use:     "create NAME",
		Short:   "Make a family (distribution lead)",
		Example: "  surety distribution family create europe --metadata 'within 30 ms of Frankfurt'",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Family, error) {
			return c.CreateFamily(ctx, args[0], metadata)
		}, showFamily),
	}
	create.Flags().StringVar(&metadata, "metadata", "", "a note of up to 4 KiB, `TEXT`")
	var change client.FamilyChange
	set := &cobra.Command{
		Use:     "set FAMILY",
		Short:   "Change a family's name or metadata (distribution lead)",
		Example: "  surety distribution family set europe --name eu",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Family, error) {
			if change == (client.FamilyChange{}) {
				return client.Family{}, usagef("say what to change: --name or --metadata")
			}
			return c.UpdateFamily(ctx, args[0], change)
		}, showFamily),
	}
	set.Flags().Var(given(&change.Name, "NAME", asTyped), "name", "its new name")
	set.Flags().Var(given(&change.Metadata, "TEXT", asTyped), "metadata", "a note of up to 4 KiB")
	return group("family", "Group the buckets of distributors that can stand in for each other", create,
		&cobra.Command{
			Use:     "ls",
			Short:   "List the families",
			Example: "  surety distribution family ls",
			Args:    takes(0, 0),
			RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) ([]client.Family, error) {
				return c.Families(ctx)
			}, func(families []client.Family) error {
				rows := [][]string{{"ID", "NAME", "BUCKETS", "METADATA"}}
				for _, f := range families {
					rows = append(rows, []string{strconv.FormatUint(f.ID, 10), f.Name, numbers(f.Buckets), abridged(f.Metadata)})
				}
				return table(rows)
			}),
		},
		set,
		&cobra.Command{
			Use:     "delete FAMILY",
			Short:   "Delete a family that has no buckets, and take it out of every policy (distribution lead)",
			Example: "  surety distribution family delete europe",
			Args:    takes(1, 1),
			RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Family, error) {
				return c.DeleteFamily(ctx, args[0])
			}, func(f client.Family) error { return say("deleted family %s", printable(f.Name)) }),
		})
}

func showFamily(f client.Family) error {
	return facts([][]string{{"family", fmt.Sprintf("%s (%d)", f.Name, f.ID)}, {"buckets", numbers(f.Buckets)}, {"metadata", f.Metadata}})
}

func familyBucketNumber(typed string) (uint64, error) {
	id, err := bucketNumber(typed)
	if err != nil {
		return 0, usagef("%.80q is no bucket's number\nsee `surety distribution bucket ls`", typed)
	}
	return id, nil
}

// onFamilyBucket is a request whose first argument is a family's bucket.
func (a *app) onFamilyBucket(ask func(context.Context, *client.Client, uint64, []string) (client.FamilyBucket, error), show func(client.FamilyBucket) error) runFunc {
	return request(a, func(ctx context.Context, c *client.Client, args []string) (client.FamilyBucket, error) {
		id, err := familyBucketNumber(args[0])
		if err != nil {
			return client.FamilyBucket{}, err
		}
		return ask(ctx, c, id, args[1:])
	}, show)
}

func (a *app) familyBucketCommand() *cobra.Command {
	var change client.FamilyBucketChange
	create := &cobra.Command{
		Use:     "create FAMILY",
		Short:   "Make a bucket in a family (distribution lead)",
		Example: "  surety distribution bucket create europe",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.FamilyBucket, error) {
			return c.CreateFamilyBucket(ctx, args[0], change)
		}, showFamilyBucket),
	}
	set := &cobra.Command{
		Use:     "set BUCKET",
		Short:   "Stop or start a bucket taking new bags, or being served (distribution lead)",
		Example: "  surety distribution bucket set 1 --distributing=false",
		Args:    takes(1, 1),
		RunE: a.onFamilyBucket(func(ctx context.Context, c *client.Client, id uint64, _ []string) (client.FamilyBucket, error) {
			if change == (client.FamilyBucketChange{}) {
				return client.FamilyBucket{}, usagef("say what to change: --accepting or --distributing")
			}
			return c.UpdateFamilyBucket(ctx, id, change)
		}, showFamilyBucket),
	}
	for _, c := range []*cobra.Command{create, set} {
		c.Flags().Var(given(&change.Accepting, "true|false", parseYesNo), "accepting", "whether it takes new bags; it keeps those that it has")
		c.Flags().Var(given(&change.Distributing, "true|false", parseYesNo), "distributing", "whether its operators serve its bags")
	}
	return group("bucket", "Manage the sets of bags that distributors serve", create,
		&cobra.Command{
			Use:     "ls [FAMILY]",
			Short:   "List the buckets, with their operators",
			Example: "  surety distribution bucket ls",
			Args:    takes(0, 1),
			RunE: request(a, func(ctx context.Context, c *client.Client, args []string) ([]client.FamilyBucket, error) {
				return c.FamilyBuckets(ctx, optional(args))
			}, showFamilyBuckets),
		},
		&cobra.Command{
			Use:     "show BUCKET",
			Short:   "Show a bucket's operators and bags",
			Example: "  surety distribution bucket show 1",
			Args:    takes(1, 1),
			RunE: a.onFamilyBucket(func(ctx context.Context, c *client.Client, id uint64, _ []string) (client.FamilyBucket, error) {
				return c.FamilyBucket(ctx, id)
			}, showFamilyBucket),
		},
		set,
		&cobra.Command{
			Use:     "delete BUCKET",
			Short:   "Delete a bucket that has no bags, operators or invitations (distribution lead)",
			Example: "  surety distribution bucket delete 1",
			Args:    takes(1, 1),
			RunE: a.onFamilyBucket(func(ctx context.Context, c *client.Client, id uint64, _ []string) (client.FamilyBucket, error) {
				return c.DeleteFamilyBucket(ctx, id)
			}, func(b client.FamilyBucket) error { return say("deleted distribution bucket %d", b.ID) }),
		})
}

func showFamilyBuckets(buckets []client.FamilyBucket) error {
	rows := [][]string{{"ID", "FAMILY", "ACCEPTING", "DISTRIBUTING", "BAGS", "OPERATORS"}}
	for _, b := range buckets {
		var operators []string
		for _, o := range b.Operators {
			operators = append(operators, short(o.Account)+" ("+o.State+")")
		}
		rows = append(rows, []string{
			strconv.FormatUint(b.ID, 10), b.Family, yesNo(b.Accepting), yesNo(b.Distributing), count(b.Bags), cmp.Or(notes(operators...), "-"),
		})
	}
	return table(rows)
}

func showFamilyBucket(b client.FamilyBucket) error {
	rows := [][]string{
		{"bucket", strconv.FormatUint(b.ID, 10)}, {"family", b.Family}, {"accepting", yesNo(b.Accepting)}, {"distributing", yesNo(b.Distributing)},
	}
	for _, o := range b.Operators {
		rows = append(rows, []string{"operator", notes(short(o.Account), o.State, o.URL)}, []string{"  metadata", o.Metadata})
	}
	rows = append(rows, []string{"bags", count(b.Bags)})
	for _, bag := range b.Assigned {
		rows = append(rows, []string{"bag", fmt.Sprintf("%s (%d)", bag.Name, bag.ID)})
	}
	return facts(rows)
}
