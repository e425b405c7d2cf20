package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
)

func (a *app) distributionCommands() []*cobra.Command {
	c := group("distribution", "Manage the distributors, which serve bags to readers from a cache",
		&cobra.Command{
			Use:     "ls",
			Short:   "List the distributors, with their URLs and buckets",
			Example: "  surety distribution ls",
			Args:    takes(0, 0),
			RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) ([]client.Distributor, error) {
				return c.Distributors(ctx)
			}, showDistributors),
		},
		a.familyCommand(), a.familyBucketCommand(),
		a.distributeCommand("assign", "Put bags on a bucket (distribution lead)", false),
		a.distributeCommand("unassign", "Take bags off a bucket (distribution lead)", true),
		a.sharesCommand(), a.applySharesCommand())
	c.AddCommand(a.operatorCommands()...)
	c.AddCommand(a.serveBucketsCommand(), a.liveCommand())
	c.Long = "A distributor serves bags to readers from a cache. It operates buckets, which the distribution lead groups in families.\n" +
		"A BUCKET is a number, counted apart from those of `surety bucket`. A FAMILY or a BAG is a name or a number."
	return []*cobra.Command{a.publishCommand(), a.unpublishCommand(), a.namesCommand(), a.locateCommand(), c}
}

func showDistributor(d client.Distributor) error { return showDistributors([]client.Distributor{d}) }

func showDistributors(all []client.Distributor) error {
	rows := [][]string{{"ACCOUNT", "STATE", "SERVES", "OPERATES", "INVITED", "URL"}}
	for _, d := range all {
		rows = append(rows, []string{short(d.Account), d.State, numbers(d.Serves), numbers(d.Operates), numbers(d.Invited), cmp.Or(d.URL, "-")})
	}
	return table(rows)
}

func (a *app) distributeCommand(verb, short string, off bool) *cobra.Command {
	with := client.Assignment{Off: off}
	c := &cobra.Command{
		Use:     verb + " BUCKET BAG...|--all",
		Short:   short,
		Example: "  surety distribution " + verb + " 1 scans docs",
		Args:    takes(1, many),
		RunE: a.onFamilyBucket(func(ctx context.Context, c *client.Client, id uint64, bags []string) (client.FamilyBucket, error) {
			with.Bags = bags
			return c.Distribute(ctx, id, with)
		}, func(b client.FamilyBucket) error { return showFamilyBuckets([]client.FamilyBucket{b}) }),
	}
	c.Flags().BoolVar(&with.All, "all", false, "every bag that there is now")
	return c
}

func (a *app) sharesCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "policy [KIND FAMILY[=N]...|none]",
		Short: "Show or change the families that each kind of new bag gets (distribution lead)",
		Long: "Show how many buckets of each family a new bag of each kind gets, or as the distribution lead, replace that for one kind.\n" +
			"A bag gets the open buckets with the fewest bags. For bags that exist, run `surety distribution apply`.",
		Example: "  surety distribution policy\n  surety distribution policy service europe=2 asia=1\n  surety distribution policy service none",
		Args:    takes(0, many),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (map[string]client.Shares, error) {
			if len(args) == 0 {
				return c.DistributionPolicies(ctx)
			}
			shares, err := parseShares(words(args[1:]))
			if err != nil {
				return nil, err
			}
			return c.SetDistributionPolicy(ctx, args[0], shares)
		}, func(policies map[string]client.Shares) error {
			rows := [][]string{{"KIND", "FAMILIES"}}
			for _, kind := range bond.BagKinds() {
				var listed []string
				shares := policies[string(kind)]
				for _, family := range slices.Sorted(maps.Keys(shares)) {
					listed = append(listed, fmt.Sprintf("%s=%d", family, shares[family]))
				}
				rows = append(rows, []string{string(kind), cmp.Or(strings.Join(listed, " "), "none")})
			}
			return table(rows)
		}),
	}
}

func parseShares(typed []string) (client.Shares, error) {
	shares := client.Shares{}
	if len(typed) == 0 {
		return nil, usagef("give the families after the kind, such as europe=2, or none")
	} else if len(typed) == 1 && strings.EqualFold(typed[0], "none") {
		return shares, nil
	}
	for _, word := range typed {
		family, number, counted := strings.Cut(word, "=")
		if !counted {
			number = "1"
		}
		n, err := strconv.ParseUint(number, 10, 16)
		if _, repeated := shares[family]; err != nil || repeated {
			return nil, usagef("cannot take %.80q: give each family once, as FAMILY=N with N buckets", word)
		}
		shares[family] = int(n)
	}
	return shares, nil
}

func (a *app) applySharesCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "apply [KIND]",
		Short:   "Give existing bags the buckets that they lack by their kind's policy (distribution lead)",
		Example: "  surety distribution apply member",
		Args:    takes(0, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) ([]client.BagRef, error) {
			return c.ApplyDistributionPolicy(ctx, optional(args))
		}, func(bags []client.BagRef) error {
			return say("%d bag%s got more buckets", len(bags), when(len(bags) != 1, "s"))
		}),
	}
}
