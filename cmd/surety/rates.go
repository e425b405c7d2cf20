package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/text"
)

var priceMeanings = map[bond.Price]string{
	"transaction":    "for each commitment and each new bag; burned",
	"object-deposit": "for each object; refunded on removal",
	"bag-deposit":    "for each bag; refunded on deletion",
	"disk":           "for each byte stored; refunded on removal",
	"surcharge":      "for each byte stored; burned",
	"upload":         "for each byte sent to a provider with no rate of its own",
	"download":       "for each byte past the allowance",
	"reward":         "to a bonded uploader, for each byte pulled; at most the surcharge",
	bond.Allowance:   "of free downloads for each account, provider and day",
}

func (a *app) ratesCommand() *cobra.Command {
	c := group("rates", "Show the channel's prices, and propose new ones", a.proposeCommand(), a.uploadRateCommand())
	c.Example = "  surety rates"
	c.RunE = request(a, func(ctx context.Context, c *client.Client, _ []string) (client.Rates, error) { return c.Rates(ctx) }, showRates)
	return c
}

func (a *app) proposeCommand() *cobra.Command {
	var (
		price bond.Price
		value uint64
		names []string
	)
	for _, name := range bond.AllPrices() {
		names = append(names, string(name))
	}
	return &cobra.Command{
		Use:   "propose PRICE VALUE",
		Short: "Vote for a new price (active providers only)",
		Long: "Vote for a new price. It changes once two thirds of the active providers have given the same command.\n" +
			"A vote counts for 14 days, and one for the present value takes it back. The prices are:\n" + strings.Join(names, ", ") + ".",
		Example: "  surety rates propose disk 3\n  surety rates propose allowance 20GB",
		Args:    takes(2, 2),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (_ client.Rates, err error) {
			if price, err = bond.ParsePrice(args[0]); err == nil {
				value, err = price.Parse(args[1])
			}
			if err != nil {
				return client.Rates{}, err
			}
			return c.ProposePrice(ctx, args[0], args[1])
		}, func(r client.Rates) error {
			i := slices.IndexFunc(r.Proposals, func(p client.Proposal) bool { return p.Price == string(price) && p.Value == value })
			if i < 0 {
				return say("%s is %s", price, priceText(price, r.Prices[string(price)]))
			}
			return say("%d of the %d votes that it takes; other providers agree with `surety rates propose %s %d`", len(r.Proposals[i].Voters), r.Proposals[i].Needed, price, value)
		}),
	}
}

func (a *app) uploadRateCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "upload RATE|default",
		Short: "Publish what a byte that is uploaded to this provider costs",
		Long: "Publish what a byte that is uploaded to this provider costs. Uploaders take the cheapest holder.\n" +
			"The fee is burned, so a rate only steers uploads. With \"default\", the provider follows the channel's price.",
		Example: "  surety rates upload 3",
		Args:    takes(1, 1),
		RunE: request(a, func(ctx context.Context, c *client.Client, args []string) (client.Rates, error) {
			if strings.EqualFold(text.Unwrap(args[0]), "default") {
				return c.ResetUploadRate(ctx)
			}
			rate, err := bond.ParseCredit(args[0])
			if err != nil {
				return client.Rates{}, err
			}
			return c.SetUploadRate(ctx, uint64(rate))
		}, showUploadRates),
	}
}

func priceText(price bond.Price, value uint64) string {
	if price != bond.Allowance {
		return amount(value)
	}
	for _, rounded := range []string{humanize.Bytes(value), humanize.IBytes(value)} {
		if exact, _ := price.Parse(rounded); exact == value {
			return rounded
		}
	}
	return amount(value) + " B"
}

func showRates(r client.Rates) error {
	rows := [][]string{{"PRICE", "VALUE", ""}}
	for _, name := range bond.AllPrices() {
		rows = append(rows, []string{string(name), priceText(name, r.Prices[string(name)]), priceMeanings[name]})
	}
	if err := cmp.Or(table(alignAmounts(rows, 1)), say(""), showUploadRates(r)); err != nil || len(r.Proposals) == 0 {
		return err
	}
	rows = [][]string{{"PROPOSED", "VALUE", "VOTES", "UNTIL", "BY"}}
	for _, p := range r.Proposals {
		var voters []string
		for _, voter := range p.Voters {
			voters = append(voters, short(voter))
		}
		votes := fmt.Sprintf("%d of %d", len(voters), p.Needed)
		rows = append(rows, []string{p.Price, priceText(bond.Price(p.Price), p.Value), votes, p.Expires.Local().Format(time.DateOnly), notes(voters...)})
	}
	return cmp.Or(say(""), table(rows))
}

func showUploadRates(r client.Rates) error {
	rows := [][]string{{"PROVIDER", "UPLOAD RATE", "GATEWAY"}}
	for _, u := range r.Uploads {
		rows = append(rows, []string{short(u.Account), amount(u.Rate) + when(u.Own, " (its own)"), cmp.Or(u.URL, "-")})
	}
	return table(rows)
}
