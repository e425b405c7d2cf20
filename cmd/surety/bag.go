package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/text"
)

func (a *app) bagCommand() *cobra.Command {
	change := func(use, short, example string, most int, of func(members []string) client.BagChange) *cobra.Command {
		return &cobra.Command{
			Use: use, Short: short, Example: "  surety bag " + example, Args: takes(2, most),
			RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Bag, error) {
				return c.UpdateBag(ctx, args[0], of(args[1:]))
			}, showBag),
		}
	}
	c := group("bag", "Keep sets of files that are placed as one",
		a.bagCreateCommand(), a.bagListCommand(),
		&cobra.Command{
			Use:     "show BAG",
			Short:   "Show a bag's holders, buckets and usage",
			Example: "  surety bag show scans",
			Args:    takes(1, 1),
			RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Bag, error) {
				return c.Bag(ctx, args[0])
			}, showBag),
		},
		a.bagSetCommand(),
		change("allow BAG MEMBER...", "Let members put files in a group or service bag, and remove them", "allow team 3f9a1c07d2e4", many,
			func(m []string) client.BagChange { return client.BagChange{Allow: m} }),
		change("deny BAG MEMBER...", "Take members off a bag's writers", "deny team 3f9a1c07d2e4", many,
			func(m []string) client.BagChange { return client.BagChange{Deny: m} }),
		change("offer BAG MEMBER", "Offer a bag to another member; naming its owner withdraws the offer", "offer scans 3f9a1c07d2e4", 2,
			func(m []string) client.BagChange { return client.BagChange{Offer: m[0]} }),
		&cobra.Command{
			Use:     "take BAG",
			Short:   "Become the owner of a bag that was offered to this account",
			Example: "  surety bag take scans",
			Args:    takes(1, 1),
			RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Bag, error) {
				return c.TakeBag(ctx, args[0])
			}, showBag),
		},
		a.bagMoveCommand(), a.bagDeleteCommand(), a.bagPolicyCommand(), a.bagAssignCommand(),
		&cobra.Command{
			Use:     "rebalance",
			Short:   "Even out the providers' loads, as happens when one joins (storage lead)",
			Example: "  surety bag rebalance",
			Args:    takes(0, 0),
			RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) ([]client.Bucket, error) {
				return c.Rebalance(ctx)
			}, showBuckets),
		})
	c.Long = "A bag is a set of files that are placed as one. Every member has one, named default, which is all that most need.\n" +
		"A BAG is a name or a number. A MEMBER is a node, or an account or its start."
	return c
}

func (a *app) bagCreateCommand() *cobra.Command {
	var o client.BagOptions
	c := &cobra.Command{
		Use:     "create NAME",
		Short:   "Make a bag",
		Example: "  surety bag create scans --replicas all\n  surety put scan.nwb --bag scans",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Bag, error) {
			o.Name = args[0]
			return c.CreateBag(ctx, o)
		}, showBag),
	}
	c.Flags().StringVar(&o.Replicas, "replicas", "", "how many providers hold it: `N` or all (default: as its kind's policy says)")
	c.Flags().StringVar(&o.Kind, "kind", "project", "its `KIND`: project; group, which can have more writers; or service, which can also have names")
	return c
}

func (a *app) bagListCommand() *cobra.Command {
	var f client.BagFilter
	c := &cobra.Command{
		Use:     "ls",
		Short:   "List the bags that this account can write to or has been offered",
		Example: "  surety bag ls --all",
		Args:    takes(0, 0),
		RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) ([]client.Bag, error) {
			return c.Bags(ctx, f)
		}, func(bags []client.Bag) error {
			rows := [][]string{{"ID", "NAME", "KIND", "OWNER", "REPLICAS", "HOLDERS", "BUCKETS", "OBJECTS", "SIZE", "NOTES"}}
			for _, b := range bags {
				rows = append(rows, []string{
					strconv.FormatUint(b.ID, 10), b.Name, b.Kind, short(b.Owner), replicas(b), strconv.Itoa(len(b.Holders)),
					numbers(b.Buckets), count(b.Objects), size(b.Size), cmp.Or(bagNotes(b), "-"),
				})
			}
			return table(rows)
		}),
	}
	c.Flags().BoolVar(&f.All, "all", false, "everyone's bags")
	c.Flags().Uint64Var(&f.Bucket, "bucket", 0, "everyone's bags that lie on this `BUCKET`")
	return c
}

func replicas(b client.Bag) string {
	if b.Replicas == bond.DefaultReplicas.String() {
		return fmt.Sprintf("%d (default)", b.Copies)
	}
	return b.Replicas
}

func numbers(ids []uint64) string {
	words := make([]string, len(ids))
	for i, id := range slices.Sorted(slices.Values(ids)) {
		words[i] = strconv.FormatUint(id, 10)
	}
	return cmp.Or(strings.Join(words, ","), "-")
}

func bagNotes(b client.Bag) string {
	return notes(when(b.Assigned, "assigned"), when(b.Busy, "moving or deleting"), when(b.OfferedTo != "", "offered to "+short(b.OfferedTo)))
}

func showBag(b client.Bag) error {
	return facts(slices.Concat(
		[][]string{{"bag", fmt.Sprintf("%s (%d)", b.Name, b.ID)}, {"kind", b.Kind}, {"owner", b.Owner}},
		each("writer", b.Writers),
		[][]string{{"objects", count(b.Objects)}, {"size", exactSize(b.Size)}, {"replicas", replicas(b)}, {"buckets", numbers(b.Buckets)}},
		each("holder", b.Holders),
		[][]string{{"distribution buckets", when(len(b.Distribution) > 0, numbers(b.Distribution))}},
		each("served at", b.URLs),
		[][]string{{"names", when(b.Names > 0, count(b.Names))}, {"notes", bagNotes(b)}},
	))
}

func (a *app) bagSetCommand() *cobra.Command {
	var change client.BagChange
	c := &cobra.Command{
		Use:     "set BAG --replicas N|all|default",
		Short:   "Change how many providers hold a bag",
		Example: "  surety bag set scans --replicas 4",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Bag, error) {
			if change.Replicas == "" {
				return client.Bag{}, usagef("say what to change: --replicas N, all or default")
			}
			return c.UpdateBag(ctx, args[0], change)
		}, showBag),
	}
	c.Flags().StringVar(&change.Replicas, "replicas", "", "`N`, all, or default for the channel's setting")
	return c
}

func (a *app) bagMoveCommand() *cobra.Command {
	var o client.MoveOptions
	c := &cobra.Command{
		Use:   "move URI...|-|--all --to BAG",
		Short: "Move files to another bag, in one transaction",
		Long: "Move files to another bag, in one transaction for each bag that they leave. With - the URIs are read from stdin.\n" +
			"Their old holders keep them until the new ones have copied them.",
		Example: "  surety bag move sha1://f728d5bf1118a8c6e2dfee7c99efb0256246d1d3 --to scans\n  surety bag move --all --from scans --to archive",
		Args:    takes(0, many),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (_ client.Move, err error) {
			if o.All == (len(args) > 0) {
				return client.Move{}, usagef("say what to move: either URIs, or --all with --from")
			}
			if o.URIs, err = urisOf(args); err != nil {
				return client.Move{}, err
			}
			return c.Move(ctx, o)
		}, func(m client.Move) error {
			return say("moved %s (%s) to bag %s", objects(m.Objects), size(m.Size), text.Safe(m.To.Name))
		}),
	}
	c.Flags().StringVar(&o.To, "to", "", "the `BAG` that they go to")
	c.Flags().StringVar(&o.From, "from", "", "the `BAG` that they leave; needed with --all, and for a file that lies in several")
	c.Flags().BoolVar(&o.All, "all", false, "move all that is in the bag")
	return c
}

func (a *app) bagDeleteCommand() *cobra.Command {
	var force bool
	c := &cobra.Command{
		Use:     "delete BAG",
		Short:   "Delete a bag that is empty, or with --force, all its files too",
		Example: "  surety bag delete scratch --force",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Bag, error) {
			return c.DeleteBag(ctx, args[0], force)
		}, func(b client.Bag) error {
			return say("deleted bag %s, with %s (%s)%s", text.Safe(b.Name), objects(b.Objects), size(b.Size), when(b.Kind == string(bond.ServiceBag), " and the service's names"))
		}),
	}
	c.Flags().BoolVar(&force, "force", false, "delete its files for good, on their holders and on this node")
	return c
}

func (a *app) bagPolicyCommand() *cobra.Command {
	var wanted string
	c := &cobra.Command{
		Use:   "policy [KIND --replicas N|all|default]",
		Short: "Show or change how many providers hold each kind of new bag (storage lead)",
		Long: "Show how many providers hold a new bag of each kind, or as the storage lead, change that.\n" +
			"For the channel's three static bags, a change takes effect at once.",
		Example: "  surety bag policy\n  surety bag policy project --replicas 2",
		Args:    takes(0, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (map[string]string, error) {
			switch {
			case len(args) == 0 && wanted == "":
				return c.Policies(ctx)
			case len(args) == 0 || wanted == "":
				return nil, usagef("give both a kind and --replicas to change a policy, or neither to see them")
			}
			return c.SetPolicy(ctx, args[0], wanted)
		}, func(policies map[string]string) error {
			rows := [][]string{{"KIND", "REPLICAS"}}
			for _, kind := range bond.BagKinds() {
				rows = append(rows, []string{string(kind), policies[string(kind)]})
			}
			return table(rows)
		}),
	}
	c.Flags().StringVar(&wanted, "replicas", "", "`N`, all, or default for the channel's setting")
	return c
}

func (a *app) bagAssignCommand() *cobra.Command {
	var auto bool
	c := &cobra.Command{
		Use:   "assign BAG BUCKET...|--auto",
		Short: "Put a bag on exactly these buckets (storage lead)",
		Long: "Put a bag on exactly these buckets, as many as it has replicas. It then moves only if one of them fails.\n" +
			"Its old holders keep each file until the new ones have copied it.",
		Example: "  surety bag assign scans 1 2 5\n  surety bag assign scans --auto",
		Args:    takes(1, many),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Bag, error) {
			buckets, err := numbersOf(args[1:], bucketNumber)
			if err != nil {
				return client.Bag{}, err
			}
			if auto == (len(buckets) > 0) {
				return client.Bag{}, usagef("give either the buckets or --auto")
			}
			return c.AssignBag(ctx, args[0], buckets)
		}, showBag),
	}
	c.Flags().BoolVar(&auto, "auto", false, "let the ledger place it again, like any other bag")
	return c
}
