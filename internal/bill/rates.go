package bill

import (
	"cmp"
	"errors"
	"slices"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
)

// Rates returns a channel's prices, with the votes that count at a time.
func Rates(view bond.View, at bond.Time) (client.Rates, error) {
	channel, noChannel := view.Channel()
	active, noProviders := view.Active()
	ballots, noBallots := view.Ballots(at)
	needed, err := view.ReportsNeeded()
	if err := errors.Join(noChannel, noProviders, noBallots, err); err != nil {
		return client.Rates{}, err
	}
	prices := channel.Settings.Prices
	r := client.Rates{Prices: map[string]uint64{}, Proposals: []client.Proposal{}}
	for _, name := range bond.AllPrices() {
		r.Prices[string(name)] = prices.Of(name)
	}
	for _, m := range active {
		r.Uploads = append(r.Uploads, client.UploadRate{
			Account: m.Account.String(), Node: m.Node.String(), Rate: uint64(prices.UploadRate(m)), Own: m.UploadRate != nil, URL: m.URL,
		})
	}
	slices.SortStableFunc(r.Uploads, func(a, b client.UploadRate) int { return cmp.Compare(a.Rate, b.Rate) })
	slices.SortStableFunc(ballots, func(a, b bond.Ballot) int { return cmp.Compare(a.Expires, b.Expires) })
	for _, b := range ballots {
		i := slices.IndexFunc(r.Proposals, func(p client.Proposal) bool { return p.Price == string(b.Price) && p.Value == b.Value })
		if i < 0 {
			i = len(r.Proposals)
			r.Proposals = append(r.Proposals, client.Proposal{Price: string(b.Price), Value: b.Value, Needed: needed, Expires: b.Expires.Std()})
		}
		r.Proposals[i].Voters = append(r.Proposals[i].Voters, b.Voter.String())
	}
	return r, nil
}
