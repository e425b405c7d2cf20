package bond

import (
	"fmt"
	"testing"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

func TestBondBurnsAtTwoThirds(t *testing.T) {
	for active, needed := range map[int]int{3: 2, 4: 3, 7: 5} {
		for _, state := range []State{StateMember, StateCandidate, StateActive} {
			t.Run(fmt.Sprint(state, " among ", active), func(t *testing.T) {
				w := newWorld(t, active)
				liar, remaining := w.providers[active-1], active-1
				switch state {
				case StateMember:
					liar, remaining = w.bonded("liar", 1e12), active
				case StateCandidate:
					liar, remaining = w.join("liar", RoleProvider), active
				default:
				}
				equal(t, "needed", must(w.ReportsNeeded()), needed)
				var events []Event
				for i, p := range w.providers[:needed] {
					w.wantFunds(liar, 99e12, 1e12, 0)
					equal(t, "state", w.of(liar).State, state)
					equal(t, "open reports", len(must(w.Reports(liar.account, BadBytes))), i)
					w.advance(time.Minute)
					events = w.do(p, reportOn(liar))
					equal(t, "event", events[0], Event{
						Kind: Reported, Account: liar.account, Node: liar.node, By: p.account, Report: BadBytes, CID: testCID("root"), Count: i + 1, Needed: needed,
					})
				}
				equal(t, "event", events[1], Event{Kind: Burned, Account: liar.account, Node: liar.node, Amount: 1e12, Count: needed, Needed: needed})
				w.wantFunds(liar, 99e12, 0, 0)
				w.wantState(liar, RoleMember, StateBurned)
				equal(t, "burned", must(w.Channel()).Burned, 1e12)
				equal(t, "validators", len(must(w.Validators())), remaining)
				equal(t, "candidates", must(w.Candidates()), nil)
				equal(t, "reports", must(w.Reports(liar.account, BadBytes)), nil)
				wantFault(t, w.MaySource(liar.node, 0), fault.Refused, "short")
				w.refuse(w.owner, reportOn(liar), fault.Refused, "no bond")
				checkInvariants(t, w.store)

				w.do(liar, PostBond{1e6})
				w.wantState(liar, RoleMember, StateMember)
				equal(t, "a new count", w.do(w.owner, reportOn(liar))[0].Count, 1)
			})
		}
	}
}

func TestTwoProvidersCannotBurnEachOther(t *testing.T) {
	w := newWorld(t, 2)
	for i, p := range w.providers {
		w.do(p, reportOn(w.providers[1-i]))
		w.refuse(p, reportOn(p), fault.Refused, "itself")
	}
	equal(t, "burned", must(w.Channel()).Burned, 0)
}

func TestMinorityBurnsNothing(t *testing.T) {
	w := newWorld(t, 7)
	honest := w.bonded("honest", 1e12)
	for range 3 {
		for _, p := range w.providers[:4] {
			w.do(p, reportOn(honest))
			again := reportOn(honest)
			again.Block = testCID("another")
			w.refuse(p, again, fault.Refused, "open already")
		}
		w.pass(day)
	}
	w.wantFunds(honest, 99e12, 1e12, 0)
}

func TestReportWindow(t *testing.T) {
	for _, c := range []struct {
		name   string
		wait   time.Duration
		blocks int
		burned Credit
	}{
		{"blocks alone", time.Hour, 500, 1e12},
		{"a halt", 100 * day, 19, 1e12},
		{"both", 12 * time.Hour, 20, 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := newWorld(t, 3)
			liar := w.bonded("liar", 1e12)
			w.do(w.providers[0], reportOn(liar))
			w.pass(12 * time.Hour)
			w.refuse(w.providers[0], reportOn(liar), fault.Refused, "open already")
			w.advance(c.wait)
			w.blocks(c.blocks)
			w.do(w.providers[1], reportOn(liar))
			equal(t, "burned", must(w.Channel()).Burned, c.burned)
		})
	}
}

func TestReportCountsOnlyWhileItsReporterIsActive(t *testing.T) {
	w := newWorld(t, 4)
	p, liar := w.providers, w.bonded("liar", 1e12)
	w.do(p[3], reportOn(liar))
	w.advance(time.Second, p[3].validator)
	equal(t, "reports", must(w.Reports(liar.account, BadBytes)), nil)
	w.do(p[0], reportOn(liar))
	w.wantFunds(liar, 99e12, 1e12, 0) // 1 of 3
	w.activate(p[3])
	w.wantFunds(liar, 99e12, 1e12, 0) // 2 of 4
	w.do(p[1], reportOn(liar))
	w.wantFunds(liar, 99e12, 0, 0)
}

func TestShrinkingSetBurnsInTurn(t *testing.T) {
	w := newWorld(t, 5)
	p, liar := w.providers, w.bonded("liar", 1e12)
	for _, by := range p[:3] {
		w.do(by, reportOn(p[3]))
	}
	for _, by := range p[:2] {
		w.do(by, reportOn(liar))
	}
	equal(t, "burned", must(w.Channel()).Burned, 0)
	w.do(w.owner, Remove{Account: p[4].account}) // 3 of 4 burn the provider, and then 2 of 3 the member
	w.wantState(p[3], RoleMember, StateBurned)
	w.wantState(liar, RoleMember, StateBurned)
	checkInvariants(t, w.store)
}

func TestNoEscapeFromABurn(t *testing.T) {
	for name, c := range map[string]struct {
		flee  func(*world, actor)
		state State
	}{
		"withdrawing": {func(w *world, a actor) { w.do(a, WithdrawBond{}) }, StateBurned},
		"moving":      {func(w *world, a actor) { w.do(a, Recover{a.on("new").binding(w.id)}) }, StateBurned},
		"removal":     {func(w *world, a actor) { w.do(w.owner, Remove{Account: a.account}) }, StateRemoved},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 3)
			liar := w.bonded("liar", 1e12)
			w.do(liar, WithdrawBond{})
			w.do(liar, PostBond{2e12})
			w.do(w.providers[0], reportOn(liar))
			c.flee(w, liar)
			equal(t, "amount", w.do(w.providers[1], reportOn(liar))[1].Amount, 3e12)
			w.pass(15 * day)
			w.wantFunds(liar, 97e12, 0, 0)
			w.wantState(liar, RoleMember, c.state)
		})
	}
}

func TestOldNodeIsTheSameAccused(t *testing.T) {
	w := newWorld(t, 3)
	old := w.bonded("liar", 1e12)
	w.do(w.owner, reportOn(old))
	w.do(old, Recover{old.on("new").binding(w.id)})
	w.refuse(w.owner, reportOn(old.on("new")), fault.Refused, "open already")
}

func TestOpenReportHoldsTheUnlock(t *testing.T) {
	w := newWorld(t, 3)
	a := w.bonded("ada", 1e12)
	w.do(a, WithdrawBond{})
	w.advance(100 * day) // a halt, which held up the report
	w.do(w.owner, reportOn(a))
	w.pass(time.Hour)
	w.blocks(200)

	before := w.store.journal
	w.pass(time.Hour)
	equal(t, "writes while it waits", w.store.journal, before)
	w.wantFunds(a, 99e12, 0, 1e12)
	w.pass(22 * time.Hour)
	w.wantFunds(a, 1e14, 0, 0)
}
