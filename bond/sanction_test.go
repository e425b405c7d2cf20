package bond

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

func TestReportsSuspendAtTwoThirds(t *testing.T) {
	for active, needed := range map[int]int{3: 2, 5: 4, 6: 4} {
		for kind, other := range map[ReportKind]ReportKind{MissingData: Unreachable, Unreachable: BadBytes} {
			t.Run(fmt.Sprint(kind, " among ", active), func(t *testing.T) {
				w := checkedWorld(t, active)
				p, report := w.providers[active-1], Report{Accused: w.providers[active-1].node, Kind: kind}
				w.accuse(p, kind, w.providers[1:needed]...)
				w.accuse(p, other, w.owner)
				w.wantState(p, RoleProvider, StateActive)
				w.do(w.owner, report)
				w.wantState(p, RoleProvider, StateSuspended)
				w.wantFunds(p, 99e12, 1e12, 0)
				equal(t, "bags", w.loads()[active-1], 0)
				equal(t, "reports", must(w.Reports(p.account, kind)), nil)
				equal(t, "record", all(w.Sanctions()), []Sanction{
					{Account: p.account, Measure: Suspended, Reason: string(kind), Time: w.block.Time, Height: w.block.Height},
				})
				w.refuse(w.owner, report, fault.Refused, "no active provider")
				w.activate(p)
				equal(t, "suspension", w.of(p).Suspension, Suspension{})
				equal(t, "takes bags again", w.loads()[active-1] > 0, true)
			})
		}
	}
}

func TestRetract(t *testing.T) {
	w := checkedWorld(t, 3)
	p := w.providers
	w.accuse(p[2], Unreachable, p[0])
	w.idle(p[1], Retract{p[2].account, Unreachable})
	w.idle(p[0], Retract{p[2].account, MissingData})
	w.refuse(p[0], Retract{p[2].account, BadBytes}, fault.Invalid, "cannot be retracted")
	w.do(p[0], Retract{p[2].account, Unreachable})
	w.accuse(p[2], Unreachable, p[1])
	w.wantState(p[2], RoleProvider, StateActive)
	w.accuse(p[2], Unreachable, p[0])
	w.wantState(p[2], RoleProvider, StateSuspended)
}

func TestRetractedReportFreesTheUnlock(t *testing.T) {
	w := checkedWorld(t, 2)
	p := w.bonded("ada", 1e6)
	w.do(w.owner, Remove{Account: p.account})
	w.do(p, w.joinWith(w.invite(RoleProvider), p))
	w.activate(p)
	w.advance(14 * day)
	w.accuse(p, Unreachable, w.owner)
	w.blocks(graceBlocks)
	equal(t, "unbonding", w.of(p).Unbonding, 1e6)
	w.do(w.owner, Retract{p.account, Unreachable})
	w.blocks(1)
	equal(t, "unbonding", w.of(p).Unbonding, 0)
}

func TestProbationDoubles(t *testing.T) {
	w := checkedWorld(t, 3)
	p := w.providers[2]
	for _, days := range []time.Duration{0, 1, 2, 4, 8, 16, 32, 32} {
		w.accuse(p, MissingData, w.providers[:2]...)
		if days > 0 {
			w.advance(days*day - time.Millisecond)
			w.refuse(p, Ready{}, fault.Refused, "can return from")
			w.advance(time.Millisecond)
		}
		w.activate(p)
	}
	w.accuse(p, MissingData, w.providers[:2]...)
	p = p.on("new")
	w.do(p, Recover{p.binding(w.id)})
	w.refuse(p, Ready{}, fault.Refused, "can return from")
	w.do(w.owner, Reinstate{Account: p.account})
	w.activate(p)
}

func TestProviderThatLostDataStaysOnRecord(t *testing.T) {
	w := checkedWorld(t, 4)
	p, bag := w.providers, w.bagOn("survey", 4)
	w.put(w.owner, bag, file("data", 1))
	w.accuse(p[3], MissingData, p[:3]...)
	w.replicate(bag)
	equal(t, "kept while it can be audited", len(all(w.KeptBy(p[3].node, 0))), 1)
	w.activate(p[3])
	w.do(p[3], Shed{Serials: []Serial{1}})
	equal(t, "kept", all(w.KeptBy(p[3].node, 0)), nil)
}

func TestLeadSuspends(t *testing.T) {
	w := checkedWorld(t, 2)
	p, lead := w.providers[1], w.join("lead", RoleMember)
	w.do(w.owner, Appoint{StorageLead, lead.account})
	w.refuse(lead, Suspend{p.account, " \n"}, fault.Invalid, "--reason")
	w.refuse(lead, Suspend{p.account, strings.Repeat("a", maxReason+1)}, fault.Invalid, "over the limit")
	w.refuse(lead, Reinstate{Account: p.account}, fault.Refused, "nothing to lift")
	w.do(lead, Suspend{p.account, "slow"})
	w.wantState(p, RoleProvider, StateSuspended)
	w.refuse(w.owner, Suspend{w.owner.account, "slow"}, fault.Refused, "last active")
	p = p.on("new")
	w.do(p, Recover{p.binding(w.id)})
	w.refuse(p, Ready{}, fault.Refused, "alone can reinstate")
	w.do(lead, Reinstate{p.account, "mended"})
	w.activate(p)
	w.refuse(lead, Remove{Account: p.account}, fault.Invalid, "--reason")
	w.do(lead, Remove{Account: p.account, Reason: "slow again"})
	w.wantFunds(p, 99e12, 1e12, 0)

	var record []string
	for _, s := range all(w.Sanctions()) {
		equal(t, "who", []Account{s.Account, s.By}, []Account{p.account, lead.account})
		record = append(record, string(s.Measure)+": "+s.Reason)
	}
	equal(t, "record", record, []string{"suspended: slow", "reinstated: mended", "removed: slow again"})
}

func TestLeadsStayWithinTheirPowers(t *testing.T) {
	w := checkedWorld(t, 3)
	storage, p := w.providers[1], w.providers[2]
	distribution, distributor, member := w.join("lead", RoleMember), w.join("edge", RoleDistributor), w.bonded("ada", 1e6)
	w.do(w.owner, Appoint{StorageLead, storage.account})
	w.do(w.owner, Appoint{DistributionLead, distribution.account})
	for _, c := range []struct {
		by, on actor
		text   string
	}{
		{storage, w.owner, "only the owner"},
		{storage, distributor, "only the distribution lead"},
		{distribution, p, "only the storage lead"},
		{p, storage, "only the storage lead"},
		{storage, member, ""},
	} {
		on := c.on.account
		for _, a := range []Action{Suspend{on, "why"}, Reinstate{on, "why"}, Slash{on, 1, "why"}, Remove{on, true, "why"}} {
			w.refuse(c.by, a, fault.Refused, c.text)
		}
	}
	for _, a := range []Action{Appoint{StorageLead, p.account}, Set{"replicas", "1"}, Issue{storage.account, 1}} {
		w.refuse(storage, a, fault.Refused, "only the owner")
	}
	w.refuse(w.owner, Appoint{"forum", p.account}, fault.Invalid, "no lead")
	w.refuse(w.owner, Appoint{StorageLead, Account{1}}, fault.NotFound, "no member")

	w.do(w.owner, Suspend{storage.account, "slow"})
	w.refuse(storage, Reinstate{Account: storage.account}, fault.Refused, "cannot reinstate itself")
	w.do(distribution, Suspend{distributor.account, "slow"})
	equal(t, "a distributor's suspension", w.of(distributor).Suspension.Cause, ByLead)
	w.do(w.owner, Appoint{StorageLead, w.owner.account})
	w.refuse(storage, Rebalance{}, fault.Refused, "only the storage lead")
}

func TestSlash(t *testing.T) {
	w := checkedWorld(t, 2)
	p := w.providers[1]
	w.put(w.owner, 4, file("data", 0))
	w.refuse(w.owner, Slash{p.account, 1, ""}, fault.Invalid, "--reason")
	w.refuse(w.owner, Slash{p.account, 0, "slow"}, fault.Invalid, "amount")
	w.refuse(w.owner, Slash{p.account, 1e12 + 1, "slow"}, fault.Refused, "cannot be slashed")
	w.do(w.owner, Slash{p.account, 4e11, "slow"})
	w.wantFunds(p, 99e12, 6e11, 0)
	w.wantState(p, RoleProvider, StateActive)
	w.wantCopies(1, w.providers...)

	w.do(w.owner, Remove{Account: p.account})
	w.do(p, WithdrawBond{})
	w.do(p, PostBond{1e11})
	w.do(w.owner, Slash{p.account, 3e11, "found later"})
	w.wantFunds(p, 989e11, 0, 4e11)
	w.do(w.owner, Slash{p.account, 4e11, "and more"})
	w.pass(14 * day)
	w.wantFunds(p, 989e11, 0, 0)
	equal(t, "burned", must(w.Channel()).Burned, 11e11)
}
