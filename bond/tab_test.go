package bond

import "testing"

func TestBill(t *testing.T) {
	w := checkedWorld(t, 2)
	ada, p, today := w.join("ada", RoleMember), w.providers, DayOf(w.block.Time)
	w.setPrice(Allowance, 1000)
	w.setPrice("download", 2)
	w.do(ada, SetCap{500})
	bill := func(by actor, on Day, served, billable uint64) int64 {
		return w.cost(ada, func() { w.do(by, Bill{[]Reading{{ada.account, on, served, billable}, {Account: Account{1}}}}) })
	}
	equal(t, "within the allowance", bill(p[0], today-1, 1000, 50), 0)
	equal(t, "past it", bill(p[0], today, 1100, 100), 200)
	for _, r := range []Reading{{ada.account, today, 1100, 100}, {ada.account, today, 1050, 50}, {ada.account, today - 1, 9000, 8000}} {
		w.idle(p[0], Bill{[]Reading{r}})
	}
	equal(t, "what is new", bill(p[0], today, 1150, 150), 100)
	equal(t, "up to the cap", bill(p[0], today, 9000, 8000), 200)
	equal(t, "one entry for the day", w.lastEntry(ada).Lines, []Line{{ForDownload, 500, 0}})
	equal(t, "at another provider", bill(p[1], today, 1010, 10), 20)
	w.advance(day)
	equal(t, "what was forgiven", bill(p[0], today, 9000, 8000), 0)
	equal(t, "the next day", bill(p[0], today+1, 1001, 1), 2)
	equal(t, "room", must(w.Tab(ada.account, p[0].account)).Room(w.of(ada), today+1), 498)
	w.wantFunds(p[0], 99e12, 1e12, 0)
	equal(t, "spent", must(w.Spent()), 522)
}
