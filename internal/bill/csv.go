package bill

import (
	"encoding/csv"
	"io"
	"regexp"
	"strconv"
	"time"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/text"
)

// formula finds where a spreadsheet could take text for a formula: at the start
// of a cell, or after what is the separator in some countries' CSV.
var formula = regexp.MustCompile(`(^|[;,])([\s\p{Z}"]*[-=+@＝＋－＠])`)

// WriteCSV writes a statement. No name in it can run as a formula, or break its line.
func WriteCSV(w io.Writer, statement []client.Item) error {
	number := func(n uint64) string { return strconv.FormatUint(n, 10) }
	rows := [][]string{{"entry", "time", "occasion", "for", "paid", "received", "balance", "objects", "bytes", "cid", "name", "provider"}}
	for _, it := range statement {
		rows = append(rows, []string{
			number(it.Entry), it.Time.UTC().Format(time.RFC3339), it.Occasion, it.For, number(it.Paid), number(it.Received), number(it.Balance),
			strconv.FormatInt(it.Objects, 10), number(it.Bytes), it.CID, formula.ReplaceAllString(text.Safe(it.Name), "$1'$2"), it.Provider,
		})
	}
	return csv.NewWriter(w).WriteAll(rows)
}
