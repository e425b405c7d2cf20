package main

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
)

func (a *app) operatorCommands() []*cobra.Command {
	type call = func(*client.Client, context.Context, uint64, string) (client.FamilyBucket, error)
	about := func(verb, member, short string, least int, do call) *cobra.Command {
		return &cobra.Command{
			Use: verb + " BUCKET " + member, Short: short, Example: "  surety distribution " + verb + " 1 3f9a1c07d2e4", Args: takes(least, 2),
			RunE: a.onFamilyBucket(func(ctx context.Context, c *client.Client, id uint64, rest []string) (client.FamilyBucket, error) {
				if slices.Contains(rest, "") { // as from a variable that was never set
					return client.FamilyBucket{}, usagef("an empty word names no member\nsee `surety distribution ls`")
				}
				return do(c, ctx, id, optional(rest))
			}, showFamilyBucket),
		}
	}
	var member string
	describe := &cobra.Command{
		Use:     "describe BUCKET TEXT",
		Short:   "Set this operator's metadata at a bucket, up to 4 KiB",
		Example: "  surety distribution describe 1 'Frankfurt, 10 Gbit/s'",
		Args:    takes(2, 2),
		RunE: a.onFamilyBucket(func(ctx context.Context, c *client.Client, id uint64, rest []string) (client.FamilyBucket, error) {
			return c.DescribeOperator(ctx, id, member, rest[0])
		}, showFamilyBucket),
	}
	describe.Flags().StringVar(&member, "operator", "", "set that of another `MEMBER` (distribution lead)")
	return []*cobra.Command{
		about("invite", "MEMBER", "Ask a distributor to operate a bucket (distribution lead)", 2, (*client.Client).InviteDistributor),
		about("cancel", "[MEMBER]", "Cancel a member's invitation (distribution lead), or decline this account's", 1, (*client.Client).CancelDistributorInvite),
		{
			Use:     "accept BUCKET",
			Short:   "Operate and serve a bucket that this distributor was invited to",
			Example: "  surety distribution accept 1",
			Args:    takes(1, 1),
			RunE: a.onFamilyBucket(func(ctx context.Context, c *client.Client, id uint64, _ []string) (client.FamilyBucket, error) {
				return c.AcceptFamilyBucket(ctx, id)
			}, showFamilyBucket),
		},
		describe,
		about("remove-operator", "[MEMBER]", "Take a member off a bucket (distribution lead), or this account", 1, (*client.Client).RemoveOperator),
	}
}

func (a *app) serveBucketsCommand() *cobra.Command {
	var all, none bool
	c := &cobra.Command{
		Use:     "serve BUCKET...|--all|--none",
		Short:   "Have this node serve exactly these of the buckets that it operates",
		Example: "  surety distribution serve 1 3",
		Args:    takes(0, many),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Distributor, error) {
			buckets, err := numbersOf(args, familyBucketNumber)
			if err != nil {
				return client.Distributor{}, err
			}
			if all && none || (all || none) == (len(buckets) > 0) {
				return client.Distributor{}, usagef("give the buckets, or --all, or --none")
			}
			return c.Serve(ctx, client.Serving{Buckets: buckets, All: all})
		}, showDistributor),
	}
	c.Flags().BoolVar(&all, "all", false, "all that it operates")
	c.Flags().BoolVar(&none, "none", false, "none of them")
	return c
}

func (a *app) liveCommand() *cobra.Command {
	var change client.OutletChange
	c := &cobra.Command{
		Use:   "live [true|false] [--url URL]",
		Short: "Say whether readers are to be sent to this distributor, and at which URL",
		Long: "Say that readers are to be sent to this distributor, or with false, that they are not.\n" +
			"The first time, give the URL at which they reach the gateway of `surety run --gateway`. No one checks that it answers.",
		Example: "  surety distribution live --url https://cdn.example.org\n  surety distribution live false",
		Args:    takes(0, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (_ client.Distributor, err error) {
			change.Live = new(true)
			if len(args) > 0 {
				if *change.Live, err = parseYesNo(args[0]); err != nil {
					return client.Distributor{}, usagef("%.80q is neither true nor false; put --url before a URL", args[0])
				}
			}
			return c.SetOutlet(ctx, change)
		}, showDistributor),
	}
	c.Flags().Var(given(&change.URL, "URL", asTyped), "url", "its gateway's public URL: http or https, with a port and a path if need be")
	return c
}
