package main

import (
	"cmp"
	"fmt"

	"github.com/surety-store/surety/client"
)

// showQuote prints what an upload would cost, item by item.
func showQuote(q client.Quote) error {
	if q.Objects == 0 {
		return say("the bag has it already, so it costs nothing")
	}
	bandwidth := fmt.Sprintf("twice the cheapest holder's rate of %d; settled afterwards, at %s at most", q.Rate, amount(q.Cap))
	rows := [][]string{
		{"transaction", amount(q.Fee.Transaction), "burned"},
		{"deposit", amount(q.Fee.Deposit), "refunded on removal"},
		{"disk", amount(q.Fee.Disk), "refunded on removal"},
		{"bandwidth", amount(q.Fee.Bandwidth), cmp.Or(when(q.Fee.Bandwidth == 0, "free: it is pulled from a bonded node, or a holder asks nothing"), bandwidth)},
		{"surcharge", amount(q.Fee.Surcharge), "burned"},
		{"total", amount(q.Fee.Total), fmt.Sprintf("for %s; the account has %s", size(int64(q.Bytes)), amount(q.Balance))},
	}
	if q.Refund > 0 {
		rows = append(rows, []string{"refund", amount(q.Refund), "of what was paid for its unfinished upload"})
	}
	if due := q.Fee.Total - min(q.Fee.Total, q.Refund); due > q.Balance {
		rows = append(rows, []string{"short by", amount(due - q.Balance), "ask the channel's owner for more"})
	}
	return table(alignAmounts(rows, 1))
}
