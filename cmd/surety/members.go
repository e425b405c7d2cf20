package main

import (
	"cmp"
	"context"
	"maps"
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

func short(account string) string { return account[:min(len(account), accountShown)] }

func (a *app) membersCommand() *cobra.Command {
	c := group("members", "List the channel's members, with their roles, bonds and credit",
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
	c.AddCommand(a.leadCommands()...)
	c.Example = "  surety members"
	c.RunE = request(a, func(ctx context.Context, c *client.Client, _ []string) ([]listedMember, error) {
		return listMembers(ctx, c)
	}, showMembers)
	return c
}

// listedMember is a member, with what it serves if it is a distributor.
type listedMember struct {
	client.Member
	Distributor client.Distributor `json:"distributor,omitzero"`
}

func listMembers(ctx context.Context, c *client.Client) ([]listedMember, error) {
	members, err := c.Members(ctx)
	var distributors []client.Distributor
	if slices.ContainsFunc(members, func(m client.Member) bool { return m.Role == string(bond.RoleDistributor) }) {
		distributors, _ = c.Distributors(ctx) // the list is of use without them
	}
	listed := make([]listedMember, len(members))
	for i, m := range members {
		listed[i].Member = m
		if j := slices.IndexFunc(distributors, func(d client.Distributor) bool { return d.Account == m.Account }); j >= 0 {
			listed[i].Distributor = distributors[j]
		}
	}
	return listed, err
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

func showMember(m client.Member) error { return showMembers([]listedMember{{Member: m}}) }

func showMembers(members []listedMember) error {
	rows := [][]string{{"ACCOUNT", "NODE", "ROLE", "STATE", "BOND", "CREDIT", "REPORTS", "DENIED", "NOTES"}}
	for _, m := range members {
		titles := []string{"owner"} // who has every lead's powers
		if !m.Owner {
			titles = nil
			for _, lead := range m.Leads {
				titles = append(titles, lead+" lead")
			}
		}
		var reports []string
		for _, kind := range slices.Sorted(maps.Keys(m.OpenReports)) {
			reports = append(reports, when(m.OpenReports[kind] > 0, strconv.Itoa(m.OpenReports[kind])+" "+kind))
		}
		suspension := when(m.Suspension != "", "suspended: "+m.Suspension)
		if m.Reason != "" {
			suspension = "suspended by a lead: " + m.Reason
		}
		denied := slices.DeleteFunc(bond.AllPermissions.Names(), func(p string) bool { return slices.Contains(m.Permissions, p) })
		rows = append(rows, []string{
			short(m.Account), m.Node, m.Role + when(len(titles) > 0, " ("+notes(titles...)+")"), m.State,
			amount(m.Bond) + when(m.Unbonding > 0, " ("+amount(m.Unbonding)+" unlocking)"), amount(m.Credit),
			cmp.Or(notes(reports...), "0"), cmp.Or(strings.Join(denied, ","), "-"),
			cmp.Or(notes(when(m.Draining, "draining"), when(m.Full, "full"), cmp.Or(suspension, m.Distributor.State), m.Distributor.URL), "-"),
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
