package main

import (
	"context"
	"errors"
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
		Long:    "Change one of the channel's settings. Only the owner may.\n`surety channel settings` lists the keys.\nWith public-reads true, anyone who reaches a gateway can read all that is on the channel.",
		Example: "  surety channel set replicas 4",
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
	return group("channel", "Create a channel, change its settings, or recover it", create, set, settings, a.recoverCommand())
}

func (a *app) recoverCommand() *cobra.Command {
	var o client.RecoverOptions
	var accepting bool
	revive := request(a, func(ctx context.Context, c *client.Client, _ []string) (client.Recovery, error) {
		return c.RecoverChannel(ctx, o)
	}, func(r client.Recovery) error {
		defer note("Channel %s goes on from this node. Every other operator now runs `surety channel recover --accept TOKEN`.", r.Channel.Name)
		return say("%s", r.Token)
	})
	accept := request(a, func(ctx context.Context, c *client.Client, args []string) (_ client.Channel, err error) {
		var token string
		if len(args) > 0 {
			if token = args[0]; token == "-" {
				if token, err = readTyped("the token"); err != nil {
					return client.Channel{}, err
				}
			}
			if token == "" {
				return client.Channel{}, usagef("the token is empty")
			}
		}
		return c.AcceptRecovery(ctx, token, o.Force)
	}, func(c client.Channel) error {
		return say("following the recovery of channel %s: %s", c.Name, standing(c))
	})
	c := &cobra.Command{
		Use:   "recover [--from MULTIADDR | --accept [TOKEN]]",
		Short: "Revive a channel whose validators are lost for good, or accept that",
		Long: "Revive a channel whose ledger has halted for good. The owner runs it, and gets a token.\n" +
			"The ledger goes on from the highest state that a member in reach has.\n" +
			"Every other operator then runs it with --accept. With - the token is read from stdin,\n" +
			"and with none the node takes the recovery that `surety status` tells of.",
		Example: "  surety channel recover\n  surety channel recover --from /dns4/b.example.org/tcp/4747/p2p/12D3KooW...\n  surety channel recover --accept - < token.txt",
		Args:    takes(0, 1),
		RunE: func(c *cobra.Command, args []string) error {
			switch {
			case accepting && o.From != "":
				return usagef("--from is for the owner, and --accept for the others: give one")
			case accepting:
				return accept(c, args)
			case len(args) > 0:
				return usagef("put --accept before a token, or --from before an address")
			}
			return revive(c, args)
		},
	}
	c.Flags().StringVar(&o.From, "from", "", "after init --restore: copy the ledger from the member at `MULTIADDR`")
	c.Flags().BoolVar(&accepting, "accept", false, "follow the owner's recovery")
	c.Flags().BoolVar(&o.Force, "force", false, "go on though later changes to the ledger may be lost")
	return c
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
	c.Flags().StringSliceVar(&o.Deny, "deny", nil, "a `PERMISSION` that the member will lack, such as provide-files; repeatable")
	c.Flags().StringVar(&credit, "credit", "", "the `AMOUNT` of credit that it brings (default: the channel's invite-credit)")
	return c
}

func (a *app) joinCommand() *cobra.Command {
	var recovering bool
	showJoined := func(c client.Channel) error { return say("joined channel %s: %s", c.Name, standing(c)) }
	join := request(a, func(ctx context.Context, c *client.Client, args []string) (_ client.Channel, err error) {
		token := args[0]
		if token == "-" {
			if token, err = readTyped("the token"); err != nil {
				return client.Channel{}, err
			}
		}
		return c.Join(ctx, token)
	}, showJoined)
	comeBack := request(a, func(ctx context.Context, c *client.Client, args []string) ([]client.Channel, error) {
		return c.Recover(ctx, args[0])
	}, func(channels []client.Channel) (err error) {
		for _, c := range channels {
			err = errors.Join(err, showJoined(c))
		}
		return err
	})
	c := &cobra.Command{
		Use:   "join TOKEN | --recover MULTIADDR",
		Short: "Join a channel with an invite, or come back with a restored account",
		Long: "Join a channel with an invite, and wait until its role is in force.\n" +
			"A provider's or distributor's bond is posted from the invite's credit. With - the token is read from stdin.",
		Example: "  surety join - < invite.txt\n  surety join --recover /dns4/a.example.org/tcp/4747/p2p/12D3KooW...",
		Args:    takes(1, 1),
		RunE: func(c *cobra.Command, args []string) error {
			if recovering {
				return comeBack(c, args)
			}
			return join(c, args)
		},
	}
	c.Flags().BoolVar(&recovering, "recover", false, "after init --restore: come back through any provider's address, and retire the old node")
	return c
}
