package main

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
)

func (a *app) channelCommand() *cobra.Command {
	create := &cobra.Command{
		Use:     "create NAME",
		Short:   "Start a channel, with this node as its owner and first provider",
		Example: "  surety channel create lab",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Channel, error) {
			return c.CreateChannel(ctx, args[0])
		}, func(c client.Channel) error {
			return say("created channel %s (%.8s)\nbring in other machines with `surety invite --role provider`", c.Name, c.ID)
		}),
	}
	set := &cobra.Command{
		Use:     "set KEY VALUE",
		Short:   "Change one of the channel's settings (owner only)",
		Long:    "Change one of the channel's settings. Only the owner may.\n`surety channel settings` lists the keys.",
		Example: "  surety channel set offline-grace 12h",
		Args:    takes(2, 2),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (map[string]string, error) {
			return c.Set(ctx, args[0], args[1])
		}, showSettings),
	}
	settings := &cobra.Command{
		Use:     "settings",
		Short:   "Show the channel's settings",
		Example: "  surety channel settings",
		Args:    takes(0, 0),
		RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) (map[string]string, error) {
			return c.Settings(ctx)
		}, showSettings),
	}
	return group("channel", "Create a channel, or change its settings", create, set, settings)
}

func showSettings(settings map[string]string) error {
	var rows [][]string
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		rows = append(rows, []string{key, settings[key]})
	}
	return table(rows)
}

func (a *app) inviteCommand() *cobra.Command {
	var o client.InviteOptions
	var credit string
	c := &cobra.Command{
		Use:     "invite",
		Short:   "Make a token that lets one node join (owner only)",
		Example: "  surety invite --role provider",
		Args:    takes(0, 0),
		RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) (client.Invite, error) {
			if credit != "" {
				amount, err := bond.ParseCredit(credit)
				if err != nil {
					return client.Invite{}, err
				}
				o.Credit = (*uint64)(&amount)
			}
			return c.Invite(ctx, o)
		}, func(invite client.Invite) error {
			defer note("This lets one %s in, until %s. Send it privately; they run `surety join TOKEN`.", invite.Role, invite.Expires.Local().Format(time.DateTime))
			return say("%s", invite.Token)
		}),
	}
	c.Flags().StringVar(&o.Role, "role", "member", "member, provider or distributor")
	c.Flags().StringVar(&o.Expires, "expires", "", "how long the token is good for, a `DURATION` (default 7d)")
	c.Flags().StringVar(&credit, "credit", "", "the `AMOUNT` of credit that it brings (default: the channel's invite-credit)")
	return c
}

func (a *app) joinCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "join TOKEN",
		Short:   "Join a channel with an invite",
		Long:    "Join a channel with an invite, and wait until its role is in force.\nA provider's bond is posted from the invite's credit. With - the token is read from stdin.",
		Example: "  surety join - < invite.txt",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (_ client.Channel, err error) {
			token := args[0]
			if token == "-" {
				if token, err = readTyped("the token"); err != nil {
					return client.Channel{}, err
				}
			}
			return c.Join(ctx, token)
		}, func(c client.Channel) error { return say("joined channel %s: %s", c.Name, standing(c)) }),
	}
}
