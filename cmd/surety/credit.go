package main

import (
	"cmp"
	"context"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/bill"
)

// entriesShown is how much of a statement goes to the terminal, unless the user says.
const entriesShown = 20

func (a *app) creditCommand() *cobra.Command {
	var (
		o     client.CreditOptions
		asCSV bool
	)
	c := group("credit", "Show the balance and an itemised statement", a.issueCommand(), a.capCommand())
	c.Long = "Show the balance and an itemised statement. The ledger keeps an account's last 10,000 entries.\n" +
		"With --csv or --json it prints all of those, and otherwise the last 20."
	c.Example = "  surety credit\n  surety credit --csv > statement.csv\n  surety credit --member 3f9a1c07d2e4 --last 100"
	c.RunE = request(a, func(ctx context.Context, c *client.Client, _ []string) (client.Credit, error) {
		if asCSV && a.json {
			return client.Credit{}, usagef("give --csv or --json, not both")
		} else if !asCSV && !a.json {
			o.Last = cmp.Or(o.Last, entriesShown)
		}
		return c.Credit(ctx, o)
	}, func(credit client.Credit) error {
		if asCSV {
			return bill.WriteCSV(os.Stdout, credit.Statement)
		}
		return showCredit(credit)
	})
	c.Flags().BoolVar(&asCSV, "csv", false, "print the statement as CSV that is safe to open in a spreadsheet")
	c.Flags().StringVar(&o.Member, "member", "", "show that of another `MEMBER`")
	c.Flags().Var((*amountValue)(&o.Last), "last", "show only the last `N` entries")
	return c
}

func (a *app) issueCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "issue MEMBER AMOUNT",
		Short:   "Give a member new credit (owner only)",
		Example: "  surety credit issue 3f9a1c07d2e4 1e12",
		Args:    takes(2, 2),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Member, error) {
			credit, err := bond.ParseCredit(args[1])
			if err != nil {
				return client.Member{}, err
			}
			return c.IssueCredit(ctx, args[0], uint64(credit))
		}, func(m client.Member) error { return say("account %s has %s", short(m.Account), amount(m.Credit)) }),
	}
}

func (a *app) capCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "cap AMOUNT",
		Short: "Set the most that one provider can bill this account for downloads in a day",
		Long: "Set the most that one provider can bill this account for downloads in a day of UTC.\n" +
			"Past it, that provider refuses to serve. With 0, the account has only its free allowance.",
		Example: "  surety credit cap 5e11",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Credit, error) {
			credit, err := bond.ParseCredit(args[0])
			if err != nil {
				return client.Credit{}, err
			}
			return c.SetCap(ctx, uint64(credit))
		}, func(c client.Credit) error { return say("each provider can bill up to %s a day", amount(c.Cap)) }),
	}
}

func showCredit(c client.Credit) error {
	err := facts(alignAmounts([][]string{
		{"balance", amount(c.Balance), ""},
		{"bond", amount(c.Bond), ""},
		{"cap", amount(c.Cap), "for a day's downloads, at each provider"},
	}, 1))
	if err != nil || len(c.Statement) == 0 {
		return err
	}
	rows := [][]string{{"TIME", "OCCASION", "FOR", "PAID", "RECEIVED", "BALANCE", "ABOUT"}}
	for i, it := range c.Statement {
		row := []string{"", "", it.For, when(it.Paid > 0, amount(it.Paid)), when(it.Received > 0, amount(it.Received)), amount(it.Balance), ""}
		if i == 0 || c.Statement[i-1].Entry != it.Entry {
			row[0], row[1], row[6] = it.Time.Local().Format(time.DateTime), it.Occasion, about(it)
		}
		rows = append(rows, row)
	}
	if err := cmp.Or(say(""), table(alignAmounts(rows, 3, 4, 5))); err != nil || c.Earlier == 0 {
		return err
	}
	note("%s earlier entries are not shown: use --last or --csv", amount(c.Earlier))
	return nil
}

func about(it client.Item) string {
	return notes(
		cmp.Or(it.Name, it.CID, when(it.Objects > 0, objects(it.Objects))),
		when(it.Bytes > 0, size(int64(it.Bytes))),
		when(it.Provider != "", "at "+short(it.Provider)),
		when(it.Occasion == string(bond.OnMismatch), "dropped with no refund"),
	)
}
