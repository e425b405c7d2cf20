package bill

import (
	"encoding/csv"
	"slices"
	"strings"
	"testing"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
)

func TestNamesStayTextInASpreadsheet(t *testing.T) {
	for name, want := range map[string]string{
		"scan-1.nwb":          "scan-1.nwb",
		"données, été.txt":    "données, été.txt",
		"=1+1":                "'=1+1",
		"+1":                  "'+1",
		"-2+3":                "'-2+3",
		"@SUM(A1)":            "'@SUM(A1)",
		" \u00a0=1":           "' \u00a0=1",
		"＝1":                  "'＝1",
		`"=1`:                 `'"=1`,
		"a;=cmd|' /c calc'!A": "a;'=cmd|' /c calc'!A",
		`a",=1;-2`:            `a",'=1;'-2`,
		"\t=1":                `"\t=1"`,
		"a\r\n=1":             `"a\r\n=1"`,
	} {
		var out strings.Builder
		if err := WriteCSV(&out, []client.Item{{Name: name}}); err != nil {
			t.Fatal(err)
		}
		rows, err := csv.NewReader(strings.NewReader(out.String())).ReadAll()
		if err != nil || strings.Count(out.String(), "\n") != 2 {
			t.Fatalf("%q gives %q: %v", name, &out, err)
		}
		if got := rows[1][slices.Index(rows[0], "name")]; got != want {
			t.Errorf("%q is written as %q, not %q", name, got, want)
		}
	}
}

func TestNoBalanceOnTheWayIsNegative(t *testing.T) {
	renewal := bond.Entry{Balance: 1, Lines: []bond.Line{{For: bond.ForTransaction, Paid: 5}, {For: bond.ForDisk, Paid: 10, Received: 14}}}
	var balances []uint64
	for _, it := range items(renewal) {
		balances = append(balances, it.Balance)
	}
	if !slices.Equal(balances, []uint64{16, 11, 1}) {
		t.Fatalf("the balances are %v", balances)
	}
}
