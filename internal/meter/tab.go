package meter

import (
	"cmp"
	"errors"
	"math"
	"math/bits"
	"slices"

	"github.com/surety-store/surety/bond"
)

// keptDays is how long a day's count waits for a ledger that does not take its bill.
const keptDays = 30

// terms are what the ledger says of one reader at this node.
type terms struct {
	height bond.Height
	// inForce is set if this node is an active provider, and the reader a member.
	inForce bool
	prices  bond.Prices
	member  bond.Member
	billed  bond.Tab
}

// readTerms gives terms that are not in force if the ledger cannot be read: reads never wait for it.
func readTerms(view bond.View, height bond.Height, reader, provider bond.Account) terms {
	channel, errChannel := view.Channel()
	self, errSelf := view.Member(provider)
	member, errMember := view.Member(reader)
	billed, errTab := view.Tab(reader, provider)
	inForce := errors.Join(errChannel, errSelf, errMember, errTab) == nil && self.State == bond.StateActive && member.State != bond.StateRemoved
	return terms{height, inForce, channel.Settings.Prices, member, billed}
}

// unbilled returns the billable bytes of r that the ledger has yet to hear of, and would still take.
func (t terms) unbilled(r bond.Reading) uint64 {
	switch last := t.billed.Last; {
	case r.Day < last.Day:
		return 0
	case r.Day == last.Day:
		return minus(r.Billable, last.Billable)
	}
	return r.Billable
}

// cost returns what a bill for r would come to.
func (t terms) cost(r bond.Reading) uint64 {
	high, low := bits.Mul64(uint64(t.prices.Download), min(t.unbilled(r), minus(r.Served, t.prices.Allowance)))
	if high > 0 {
		return math.MaxUint64
	}
	return low
}

// tab is what this node has served to one account. The Meter's lock guards it.
type tab struct {
	terms
	account bond.Account
	days    []bond.Reading // in order: those that are not billed yet, and today
	held    uint64         // bytes of writes under way
}

func (t *tab) find(day bond.Day) (int, bool) {
	return slices.BinarySearchFunc(t.days, day, func(r bond.Reading, day bond.Day) int { return cmp.Compare(r.Day, day) })
}

// raise makes a day's counts no less than r's. They are totals, so no order of
// the file's, the ledger's and new ones counts a byte twice.
func (t *tab) raise(r bond.Reading) {
	if i, found := t.find(r.Day); found {
		t.days[i].Served, t.days[i].Billable = max(t.days[i].Served, r.Served), max(t.days[i].Billable, r.Billable)
	} else {
		t.days = slices.Insert(t.days, i, r)
	}
}

// after returns a day's counts as they would be after some more bytes.
func (t *tab) after(day bond.Day, size uint64) bond.Reading {
	r := bond.Reading{Account: t.account, Day: day}
	if i, found := t.find(day); found {
		r = t.days[i]
	}
	if r.Served = plus(r.Served, size); t.prices.Download > 0 {
		r.Billable = plus(r.Billable, min(size, minus(r.Served, t.prices.Allowance)))
	}
	return r
}

// affords returns a shortfall if the account could not pay for some more bytes, after all that it owes.
func (t *tab) affords(today bond.Day, size uint64) error {
	then := t.after(today, plus(t.held, size))
	owed := t.cost(then)
	if !t.inForce || size == 0 || owed == 0 {
		return nil
	}
	for _, r := range t.days {
		if r.Day < today {
			owed = plus(owed, t.cost(r))
		}
	}
	if owed <= uint64(t.billed.Room(t.member, today)) {
		return nil
	}
	underCap := t.billed.Room(bond.Member{Cap: t.member.Cap, Credit: math.MaxUint64}, today)
	return shortfall{size: size, price: t.prices.Download, credit: minus(owed, uint64(t.member.Credit)), limit: minus(owed, uint64(underCap))}
}

// forget drops the days that need no more keeping, and reports whether any is left.
func (t *tab) forget(today bond.Day) (used bool) {
	t.days = slices.DeleteFunc(t.days, func(r bond.Reading) bool {
		return r.Day > today || r.Day < today-keptDays || r.Day < today && t.unbilled(r) == 0
	})
	return len(t.days) > 0 || t.held > 0
}

func plus(a, b uint64) uint64 { return a + min(b, math.MaxUint64-a) }

func minus(a, b uint64) uint64 { return a - min(a, b) }
