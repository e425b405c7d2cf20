package main

import (
	"cmp"
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
)

// leadCommands are the subcommands of members for the leads, and about them.
func (a *app) leadCommands() []*cobra.Command {
	var reason string
	var force bool
	measure := func(use, short, example string, args int, take func(context.Context, *client.Client, []string) (client.Member, error)) *cobra.Command {
		c := &cobra.Command{Use: use, Short: short, Example: "  surety members " + example, Args: takes(args, args), RunE: request(a, take, showMember)}
		c.Flags().StringVar(&reason, "reason", "", "why, a `TEXT` that stays on record")
		return c
	}
	remove := measure("remove MEMBER", "Make a provider a plain member (its lead), or take a plain member out (owner only)",
		"remove 3f9a1c07d2e4 --reason 'the contract has ended'", 1,
		func(ctx context.Context, c *client.Client, args []string) (client.Member, error) {
			return c.RemoveMember(ctx, args[0], reason, force)
		})
	remove.Flags().BoolVar(&force, "force", false, "even if its node has the only copy of some files, which are then lost")
	return []*cobra.Command{
		{
			Use:     "lead storage|distribution MEMBER",
			Short:   "Appoint the lead over providers, or over distributors (owner only)",
			Example: "  surety members lead storage 3f9a1c07d2e4",
			Args:    takes(2, 2),
			RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Member, error) {
				return c.AppointLead(ctx, args[0], args[1])
			}, showMember),
		},
		measure("suspend MEMBER --reason TEXT", "Take a provider or distributor out of service; it keeps its bond (its lead)",
			"suspend 3f9a1c07d2e4 --reason 'its disks are failing'", 1,
			func(ctx context.Context, c *client.Client, args []string) (client.Member, error) {
				return c.Suspend(ctx, args[0], reason)
			}),
		measure("reinstate MEMBER", "Lift a lead's suspension (its lead)", "reinstate 3f9a1c07d2e4 --reason 'it has new disks'", 1,
			func(ctx context.Context, c *client.Client, args []string) (client.Member, error) {
				return c.Reinstate(ctx, args[0], reason)
			}),
		measure("slash MEMBER AMOUNT --reason TEXT", "Burn some of a provider's or distributor's bond (its lead)",
			"slash 3f9a1c07d2e4 1,000,000 --reason 'off for a week, unannounced'", 2,
			func(ctx context.Context, c *client.Client, args []string) (client.Member, error) {
				credit, err := bond.ParseCredit(args[1])
				if err != nil {
					return client.Member{}, err
				}
				return c.Slash(ctx, args[0], uint64(credit), reason)
			}),
		remove,
		{
			Use:     "log [MEMBER]",
			Short:   "List the suspensions, removals, slashes and burns on record",
			Example: "  surety members log",
			Args:    takes(0, 1),
			RunE: request(a, func(ctx context.Context, c *client.Client, args []string) ([]client.Sanction, error) {
				return c.Sanctions(ctx, optional(args))
			}, showSanctions),
		},
	}
}

func showSanctions(sanctions []client.Sanction) error {
	if len(sanctions) == 0 {
		return nil
	}
	rows := [][]string{{"TIME", "ACCOUNT", "MEASURE", "AMOUNT", "BY", "REASON"}}
	for _, s := range sanctions {
		rows = append(rows, []string{
			s.Time.Local().Format(time.DateTime), short(s.Account), s.Measure, cmp.Or(when(s.Amount > 0, amount(s.Amount)), "-"),
			cmp.Or(short(s.By), "the rules"), cmp.Or(s.Reason, "-"),
		})
	}
	return table(rows)
}

func (a *app) drainCommand() *cobra.Command {
	var o client.DrainOptions
	var cancel bool
	c := &cobra.Command{
		Use:   "drain",
		Short: "Hand all that this provider holds to the others, and leave with the bond",
		Long: "Hand all that this provider holds to the others. It keeps each file until they have the full number of copies,\n" +
			"and then becomes a plain member, whose bond unlocks after unbond-period.\n" +
			"The node goes on with that if the command is stopped, and after a restart.",
		Example: "  surety drain",
		Args:    takes(0, 0),
		RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) (client.Drain, error) {
			switch {
			case !cancel:
				return c.Drain(ctx, o)
			case o.Force:
				return client.Drain{}, usagef("give --cancel or --force, not both")
			}
			return c.CancelDrain(ctx)
		}, showDrain),
	}
	c.Flags().BoolVar(&o.Force, "force", false, "leave even if too few providers stay for the full number of copies")
	c.Flags().BoolVar(&cancel, "cancel", false, "stop draining, and stay a provider; the owner can also come back after it has left")
	c.Flags().BoolVar(&o.NoWait, "no-wait", false, "begin, or show what is left, and return at once")
	return c
}

func showDrain(d client.Drain) error {
	switch {
	case d.State == "staying":
		return say("this node stays a provider")
	case d.State == "draining":
		return say("draining, with %s (%s) left to hand over", objects(d.Objects), size(d.Size))
	case d.Unlocks == nil:
		return say("this node has left the providers")
	}
	return say("this node has left the providers; its bond of %s unlocks after %s", amount(d.Unbonding), d.Unlocks.Local().Format(time.DateTime))
}
