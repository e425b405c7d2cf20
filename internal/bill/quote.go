// Package bill puts the ledger's prices and statements in the forms that the APIs give.
package bill

import (
	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
)

// Quote describes q.
func Quote(q bond.Quote) client.Quote {
	f := q.Fee
	return client.Quote{
		Fee: client.Fee{
			Transaction: uint64(f.Transaction), Deposit: uint64(f.Deposit), Disk: uint64(f.Disk),
			Bandwidth: uint64(f.Bandwidth), Surcharge: uint64(f.Surcharge), Total: uint64(f.Total()),
		},
		Refund: uint64(q.Refund.Total()), Objects: q.Objects, Bytes: q.Bytes, Rate: uint64(q.Rate), Cap: uint64(q.Cap), Balance: uint64(q.Balance),
	}
}
