package e2e

import (
	"encoding/csv"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

// spending follows one account's statement.
type spending struct {
	t    *testing.T
	n    *proc.Node
	seen int
	// anyOrder is for a removal that a slow liaison's settlement may follow.
	anyOrder bool
}

func watchSpending(t *testing.T, n *proc.Node) *spending {
	return &spending{t: t, n: n, seen: len(result[client.Credit](t, n, "credit").Statement)}
}

// was waits for so many more items, and returns the last.
func (s *spending) was(want ...string) (last client.Item) {
	s.t.Helper()
	var c client.Credit
	poll(s.t, fmt.Sprint("the statement has ", want), func() bool {
		c = result[client.Credit](s.t, s.n, "credit")
		return len(c.Statement) >= s.seen+len(want)
	})
	var got []string
	for _, it := range c.Statement[s.seen:] {
		got = append(got, fmt.Sprintf("%s %s %+d", it.Occasion, it.For, int64(it.Received-it.Paid)))
	}
	if s.anyOrder {
		slices.Sort(got)
		slices.Sort(want)
	}
	if last, s.seen = c.Statement[len(c.Statement)-1], len(c.Statement); !slices.Equal(got, want) || last.Balance != c.Balance {
		s.t.Fatalf("with a balance of %d, the statement goes on with %q, not %q", c.Balance, got, want)
	}
	return last
}

// The first part is the bill that docs/billing.md works through.
func TestBills(t *testing.T) {
	t.Parallel()
	providers, members := newChannel(t, 2, 1)
	owner, other, user := providers[0], providers[1], members[0]
	bill, path := watchSpending(t, user), newFile(t, 1, 1e6)
	commitment := func(disk, bandwidth int) []string {
		return slices.DeleteFunc([]string{
			"commitment transaction -1000", "commitment deposit -1000", fmt.Sprint("commitment disk ", -disk),
			fmt.Sprint("commitment bandwidth ", -bandwidth), "commitment surcharge -1000000",
		}, func(item string) bool { return strings.HasSuffix(item, " 0") })
	}
	vote := func(price, value string) {
		for _, p := range providers {
			must(t, p, "rates", "propose", price, value)
		}
	}

	want := client.Fee{Transaction: 1000, Deposit: 1000, Disk: 1e6, Bandwidth: 2e6, Surcharge: 1e6, Total: 4_002_000}
	if q := result[client.Quote](t, user, "put", path, "--dry-run"); q.Fee != want || q.Cap != 4e6 || q.Balance != 1e15 {
		t.Fatalf("the quote is %+v", q)
	}
	if kept := result[[]client.File](t, user, "ls"); len(kept) > 0 {
		t.Fatalf("a dry run kept %+v", kept)
	}
	fails(t, user, 5, "below the 2000000", "put", path, "--cap", "1e6")
	file := result[client.File](t, user, "put", path, "--name", "=1+1")
	bill.was(append(commitment(1e6, 2e6), "settlement bandwidth +1000000")...)

	fails(t, user, 5, "only an active provider", "rates", "propose", "disk", "5")
	fails(t, owner, 2, "rates propose", "channel", "set", "disk", "5")
	if r := result[client.Rates](t, owner, "rates", "propose", " Disk", "5"); r.Prices["disk"] != 1 || len(r.Proposals) != 1 {
		t.Fatalf("after one vote of two: %+v", r)
	}
	if r := result[client.Rates](t, other, "rates", "propose", "disk", "5"); r.Prices["disk"] != 5 || len(r.Proposals) != 0 {
		t.Fatalf("after both: %+v", r)
	}
	must(t, user, "rm", file.URI)
	bill.was("removal deposit +1000", "removal disk +1000000")
	rows, err := csv.NewReader(strings.NewReader(must(t, user, "credit", "--csv"))).ReadAll()
	if ok(t, err); len(rows) != 1+bill.seen || !slices.Contains(rows[bill.seen], "'=1+1") {
		t.Errorf("the CSV is %q", rows)
	}

	// Each in turn is the cheaper holder.
	for i, cheap := range providers {
		must(t, providers[1-i], "rates", "upload", "7")
		must(t, cheap, "rates", "upload", "3")
		result[client.Rates](t, user, "rates")
		must(t, user, "put", newFile(t, 10+int64(i), 1e6), "--bag", result[client.Bag](t, user, "bag", "create", fmt.Sprint("b", i)).Name)
		paid := slices.Concat([]string{"bag transaction -1000", "bag deposit -10000"}, commitment(5e6, 6e6), []string{"settlement bandwidth +3000000"})
		if it := bill.was(paid...); it.Provider != recordOf(t, user, cheap).Account {
			t.Errorf("%s settled it", it.Provider)
		}
	}
	must(t, user, "bag", "delete", "b0", "--force")
	bill.was("removal deposit +1000", "removal disk +5000000", "bag deposit +10000")

	// A bonded uploader pays no bandwidth, and its reward is no more than its surcharge.
	vote("reward", "1000")
	must(t, user, "bond", "post", "1e9")
	must(t, user, "publish", newFile(t, 3, 1e6), "site:/data")
	paid := slices.Concat([]string{"bond bond -1000000000", "bag transaction -1000", "bag deposit -10000"}, commitment(5e6, 0))
	bill.was(append(paid, "settlement reward +1000000")...)
	bill.anyOrder = true
	must(t, user, "publish", newFile(t, 4, 1e6), "site:/data")
	bill.was(append(commitment(5e6, 0), "settlement reward +1000000", "removal deposit +1000", "removal disk +5000000")...)

	vote("object-deposit", "2e15")
	small := filepath.Join(t.TempDir(), "small")
	ok(t, os.WriteFile(small, []byte("x"), 0o600))
	q := result[client.Quote](t, user, "put", small, "--dry-run")
	lacking := fmt.Sprint(q.Fee.Total - q.Balance)
	fails(t, user, 5, lacking, "put", small)
	fails(t, user, 5, "only the owner", "credit", "issue", user.ID, lacking)
	must(t, owner, "credit", "issue", user.ID, lacking)
	must(t, user, "put", small)
}
