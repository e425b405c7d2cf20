package bill

import (
	"slices"
	"unicode/utf8"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/text"
)

// Credit returns an account's balance, with so many of its latest entries.
func Credit(view bond.View, a bond.Account, last uint64) (client.Credit, error) {
	m, err := view.Member(a)
	if err != nil {
		return client.Credit{}, err
	}
	c := client.Credit{
		Account: a.String(), Balance: uint64(m.Credit), Bond: uint64(m.Bond), Cap: uint64(m.Cap),
		Statement: []client.Item{}, Earlier: m.Entries,
	}
	for e, err := range view.Statement(a, m.Entries-min(last, m.Entries)+1) {
		if err != nil {
			return client.Credit{}, err
		}
		c.Statement, c.Earlier = append(c.Statement, items(e)...), min(c.Earlier, e.Number-1)
	}
	return c, nil
}

// items lists what came in before what went out, so that no balance on the way is negative.
func items(e bond.Entry) (all []client.Item) {
	about := client.Item{Entry: e.Number, Time: e.Time.Std(), Occasion: string(e.Occasion), Objects: e.Objects, Bytes: e.Bytes, Name: e.Label}
	if !utf8.ValidString(e.Label) {
		about.Name = text.Safe(e.Label) // JSON would lose its bytes
	}
	if e.CID.Defined() {
		about.CID = e.CID.String()
	}
	if e.Provider != (bond.Account{}) {
		about.Provider = e.Provider.String()
	}
	add := func(line bond.Line) {
		if it := about; line.Paid > 0 || line.Received > 0 {
			it.For, it.Paid, it.Received = string(line.For), uint64(line.Paid), uint64(line.Received)
			all = append(all, it)
		}
	}
	for _, line := range e.Lines {
		add(bond.Line{For: line.For, Received: line.Received})
	}
	for _, line := range e.Lines {
		add(bond.Line{For: line.For, Paid: line.Paid})
	}
	if len(all) == 0 {
		all = append(all, about)
	}
	balance := uint64(e.Balance)
	for i, it := range slices.Backward(all) {
		all[i].Balance, balance = balance, balance+it.Paid-it.Received
	}
	return all
}
