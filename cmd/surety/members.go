package main

import (
	"cmp"
	"context"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
)

// accountShown is how much of an account a table shows. Commands take that much.
const accountShown = 12

func (a *app) membersCommand() *cobra.Command {
	var force bool
	remove := &cobra.Command{
		Use:     "remove MEMBER",
		Short:   "Make a provider a plain member, or take a plain member out (owner only)",
		Example: "  surety members remove 3f9a1c07d2e4",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Member, error) {
			return c.RemoveMember(ctx, args[0], force)
		}, showMember),
	}
	remove.Flags().BoolVar(&force, "force", false, "even if its node has the only copy of some files, which are then lost")
	c := group("members", "List the channel's members, with their bonds and credit", remove,
		a.permitCommand("grant", "Give a member permissions (owner only)", func(p []string) client.PermissionChange {
			return client.PermissionChange{Grant: p}
		}),
		a.permitCommand("revoke", "Take permissions from a member, at once (owner only)", func(p []string) client.PermissionChange {
			return client.PermissionChange{Revoke: p}
		}),
		&cobra.Command{
			Use:     "approve MEMBER",
			Short:   "Vote for a candidate, if auto-approve is off",
			Example: "  surety members approve 3f9a1c07d2e4",
			Args:    takes(1, 1),
			RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Member, error) {
				return c.Approve(ctx, args[0])
			}, showMember),
		})
	c.Example = "  surety members"
	c.RunE = request(a, func(ctx context.Context, c *client.Client, _ []string) ([]client.Member, error) {
		return c.Members(ctx)
	}, showMembers)
	return c
}

func (a *app) permitCommand(verb, short string, change func([]string) client.PermissionChange) *cobra.Command {
	all := bond.AllPermissions.Names()
	return &cobra.Command{
		Use:     verb + " MEMBER PERMISSION...",
		Short:   short,
		Long:    short + ". They are all on by default:\n" + strings.Join(all, ", ") + "; or all.",
		Example: "  surety members " + verb + " 3f9a1c07d2e4 provide-files provide-tasks",
		Args:    takes(2, 1+len(all)),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Member, error) {
			return c.Permit(ctx, args[0], change(args[1:]))
		}, showMember),
	}
}

func showMember(m client.Member) error { return showMembers([]client.Member{m}) }

func showMembers(members []client.Member) error {
	rows := [][]string{{"ACCOUNT", "NODE", "ROLE", "STATE", "BOND", "CREDIT", "REPORTS", "DENIED"}}
	for _, m := range members {
		role, posted := m.Role, amount(m.Bond)
		if m.Owner {
			role += " (owner)"
		}
		if m.Unbonding > 0 {
			posted += " (" + amount(m.Unbonding) + " unlocking)"
		}
		denied := slices.DeleteFunc(bond.AllPermissions.Names(), func(p string) bool { return slices.Contains(m.Permissions, p) })
		rows = append(rows, []string{
			m.Account[:accountShown], m.Node, role, m.State, posted, amount(m.Credit), strconv.Itoa(m.Reports), cmp.Or(strings.Join(denied, ","), "-"),
		})
	}
	return table(rows)
}

func amount(n uint64) string { return humanize.BigComma(new(big.Int).SetUint64(n)) }

func (a *app) bondCommand() *cobra.Command {
	return group("bond", "Post or withdraw this account's bond",
		&cobra.Command{
			Use:     "post AMOUNT",
			Short:   "Move credit into the bond, so that others fetch from this node",
			Example: "  surety bond post 5000000000",
			Args:    takes(1, 1),
			RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Member, error) {
				credit, err := bond.ParseCredit(args[0])
				if err != nil {
					return client.Member{}, err
				}
				return c.PostBond(ctx, uint64(credit))
			}, showMember),
		},
		&cobra.Command{
			Use:     "withdraw",
			Short:   "Take the bond back; it stops counting now, and unlocks after unbond-period",
			Example: "  surety bond withdraw",
			Args:    takes(0, 0),
			RunE: request(a, func(ctx context.Context, c *client.Client, _ []string) (client.Member, error) {
				return c.WithdrawBond(ctx)
			}, showMember),
		})
}
