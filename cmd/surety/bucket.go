package main

import (
	"cmp"
	"context"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/text"
)

// bucketCall is a method of the client that takes a bucket's number.
type bucketCall = func(*client.Client, context.Context, uint64) (client.Bucket, error)

func (a *app) bucketCommand() *cobra.Command {
	plain := func(verb, short string, call bucketCall, show func(client.Bucket) error) *cobra.Command {
		return &cobra.Command{
			Use: verb + " BUCKET", Short: short, Example: "  surety bucket " + verb + " 4", Args: takes(1, 1),
			RunE: a.onBucket(func(ctx context.Context, c *client.Client, id uint64, _ []string) (client.Bucket, error) {
				return call(c, ctx, id)
			}, show),
		}
	}
	c := group("bucket", "Manage the providers' promises to hold bags",
		&cobra.Command{
			Use:     "ls",
			Short:   "List the buckets, with their operators and usage",
			Example: "  surety bucket ls",
			Args:    takes(0, 0),
			RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) ([]client.Bucket, error) {
				return c.Buckets(ctx)
			}, showBuckets),
		},
		plain("show", "Show a bucket", (*client.Client).Bucket, showBucket),
		a.bucketCreateCommand(),
		&cobra.Command{
			Use:     "invite BUCKET MEMBER",
			Short:   "Ask a provider to operate a vacant bucket (storage lead)",
			Example: "  surety bucket invite 4 3f9a1c07d2e4",
			Args:    takes(2, 2),
			RunE: a.onBucket(func(ctx context.Context, c *client.Client, id uint64, rest []string) (client.Bucket, error) {
				return c.InviteOperator(ctx, id, rest[0])
			}, showBucket),
		},
		plain("cancel", "Cancel the invitation to a bucket (storage lead)", (*client.Client).CancelOperatorInvite, showBucket),
		plain("accept", "Operate a bucket that this provider was invited to", (*client.Client).AcceptBucket, showBucket),
		a.bucketSetCommand(),
		plain("vacate", "Take a bucket from its operator, and place its bags elsewhere (storage lead)", (*client.Client).VacateBucket, showBucket),
		plain("delete", "Delete a bucket that has no bags (storage lead)", (*client.Client).DeleteBucket, func(b client.Bucket) error {
			return say("deleted bucket %d", b.ID)
		}))
	c.Long = "A bucket is a provider's promise to hold bags. Every provider gets one with no limits, which is all that most need."
	return c
}

// onBucket is a request whose first argument is a bucket.
func (a *app) onBucket(ask func(context.Context, *client.Client, uint64, []string) (client.Bucket, error), show func(client.Bucket) error) runFunc {
	return request(a, func(ctx context.Context, c *client.Client, args []string) (client.Bucket, error) {
		id, err := bucketNumber(args[0])
		if err != nil {
			return client.Bucket{}, err
		}
		return ask(ctx, c, id, args[1:])
	}, show)
}

func bucketNumber(typed string) (uint64, error) {
	id, err := strconv.ParseUint(text.Unwrap(typed), 10, 63)
	if err != nil {
		return 0, usagef("%.80q is no bucket's number\nsee `surety bucket ls`", typed)
	}
	return id, nil
}

// words splits arguments at spaces and commas.
func words(args []string) []string {
	return strings.Fields(strings.ReplaceAll(strings.Join(args, " "), ",", " "))
}

func numbersOf(args []string, parse func(string) (uint64, error)) (ids []uint64, _ error) {
	for _, word := range words(args) {
		id, err := parse(word)
		if err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	return ids, nil
}

// bucketFlags adds the flags that creating and changing a bucket share.
func bucketFlags(c *cobra.Command, change *client.BucketChange) {
	c.Flags().Var(given(&change.Accepting, "true|false", parseYesNo), "accepting", "whether it takes new bags; it keeps those that it has")
	c.Flags().Var(given(&change.MaxSize, "SIZE", orNone(text.ParseSize)), "max-size", "its voucher's limit on bytes, or none")
	c.Flags().Var(given(&change.MaxObjects, "N", orNone(parseCount)), "max-objects", "its voucher's limit on objects, or none")
}

func (a *app) bucketCreateCommand() *cobra.Command {
	var invite string
	var with client.BucketChange
	c := &cobra.Command{
		Use:     "create",
		Short:   "Make a bucket, which is vacant until a provider accepts it (storage lead)",
		Example: "  surety bucket create --invite 3f9a1c07d2e4 --max-size 8TB",
		Args:    takes(0, 0),
		RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) (client.Bucket, error) {
			none := new(int64)
			return c.CreateBucket(ctx, client.BucketOptions{
				Invite: invite, Accepting: with.Accepting, MaxSize: *cmp.Or(with.MaxSize, none), MaxObjects: *cmp.Or(with.MaxObjects, none),
			})
		}, showBucket),
	}
	c.Flags().StringVar(&invite, "invite", "", "ask this provider, a `MEMBER`, to operate it")
	bucketFlags(c, &with)
	return c
}

func (a *app) bucketSetCommand() *cobra.Command {
	var change client.BucketChange
	c := &cobra.Command{
		Use:   "set BUCKET",
		Short: "Change a bucket's metadata or voucher, or stop it taking new bags",
		Long: "Change a bucket. Its operator sets --metadata, the storage lead the voucher, and either of them --accepting.\n" +
			"A voucher refuses the puts and moves that would pass it, and takes nothing away.",
		Example: "  surety bucket set 4 --max-size 2TB --max-objects 1,000,000\n  surety bucket set 4 --accepting=false --metadata 'rack 7, Basel'",
		Args:    takes(1, 1),
		RunE: a.onBucket(func(ctx context.Context, c *client.Client, id uint64, _ []string) (client.Bucket, error) {
			if change == (client.BucketChange{}) {
				return client.Bucket{}, usagef("say what to change: --metadata, --accepting, --max-size or --max-objects")
			}
			return c.UpdateBucket(ctx, id, change)
		}, showBucket),
	}
	c.Flags().Var(given(&change.Metadata, "TEXT", asTyped), "metadata", "a note of up to 4 KiB, such as where it stands")
	bucketFlags(c, &change)
	return c
}

// outOf words an amount with its limit, if it has one.
func outOf(used, limit int64, word func(int64) string) string {
	return word(used) + when(limit > 0, " of "+word(limit))
}

func yesNo(b bool) string { return cmp.Or(when(b, "yes"), "no") }

func showBuckets(buckets []client.Bucket) error {
	rows := [][]string{{"ID", "OPERATOR", "STATE", "ACCEPTING", "BAGS", "OBJECTS", "SIZE", "METADATA"}}
	for _, b := range buckets {
		rows = append(rows, []string{
			strconv.FormatUint(b.ID, 10), short(cmp.Or(b.Operator, b.Invited, "-")), b.State, yesNo(b.Accepting), count(b.Bags),
			outOf(b.Objects, b.MaxObjects, count), outOf(b.Size, b.MaxSize, size), abridged(b.Metadata),
		})
	}
	return table(rows)
}

// abridged returns as much of some metadata as a list shows.
func abridged(metadata string) string {
	const most = 40
	if runes := []rune(metadata); len(runes) > most {
		return string(runes[:most]) + "…"
	}
	return cmp.Or(metadata, "-")
}

func showBucket(b client.Bucket) error {
	return facts([][]string{
		{"bucket", strconv.FormatUint(b.ID, 10)}, {"state", b.State}, {"operator", b.Operator}, {"node", b.Node}, {"invited", b.Invited},
		{"accepting", yesNo(b.Accepting)}, {"bags", count(b.Bags)}, {"objects", outOf(b.Objects, b.MaxObjects, count)},
		{"size", outOf(b.Size, b.MaxSize, exactSize)}, {"metadata", b.Metadata},
	})
}
