package bond

import (
	"math"
	"testing"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

func TestJoin(t *testing.T) {
	for _, c := range []struct {
		role  Role
		state State
		bond  Credit
	}{{RoleMember, StateMember, 0}, {RoleDistributor, StateMember, 1e10}, {RoleProvider, StateCandidate, 1e12}} {
		w, a := newWorld(t, 1), newActor("ada")
		invite := w.invite(c.role)
		equal(t, "issued before the join", must(w.Channel()).Issued, 1e14)
		equal(t, "events", w.do(a, w.joinWith(invite, a)), []Event{
			{Kind: Joined, Account: a.account, Node: a.node}, {Kind: BagMoved, Bag: 5},
		})
		equal(t, "member", must(w.MemberByNode(a.node)), Member{
			Account: a.account, Node: a.node, Validator: a.validator, Role: c.role, State: c.state,
			Credit: 1e14 - c.bond, Bond: c.bond, Bag: 5, Cap: 1e13, Entries: 1 + min(uint64(c.bond), 1),
		})
		equal(t, "issued", must(w.Channel()).Issued, 2e14)
		equal(t, "invitation", must(w.Invitation(publicKey(invite))), Invitation{c.role, 1e14, w.block.Time.add(time.Hour), true, a.account, 0})
	}
}

func TestInviteExpiresByTimeAlone(t *testing.T) {
	w, a, b := newWorld(t, 1), newActor("ada"), newActor("bob")
	first, second := w.invite(RoleMember), w.invite(RoleMember)
	w.advance(time.Hour - time.Millisecond)
	w.do(a, w.joinWith(first, a))
	w.advance(time.Millisecond)
	w.refuse(b, w.joinWith(second, b), fault.Refused, "expired")
	w.pass(100 * day)
	w.refuse(b, w.joinWith(second, b), fault.Refused, "expired")
	w.refuse(b, w.joinWith(first, b), fault.Refused, "used")
	w.do(w.owner, Invite{[32]byte{1}, RoleMember, 0, w.block.Time.add(14*day + 5*time.Minute), 0})
}

func TestJoinNeedsTheProviderBondAsItNowIs(t *testing.T) {
	w, a := newWorld(t, 1), newActor("ada")
	invite := w.invite(RoleProvider)
	w.do(w.owner, Set{"provider-bond", "2e14"})
	w.refuse(a, w.joinWith(invite, a), fault.Refused, "bond takes")
}

func TestRemoveGoesDownOneStep(t *testing.T) {
	w := newWorld(t, 2)
	p := w.providers[1]
	w.do(w.owner, Remove{Account: p.account})
	w.wantState(p, RoleMember, StateMember)
	w.wantFunds(p, 99e12, 1e12, 0)

	w.do(w.owner, Remove{Account: p.account})
	w.wantState(p, RoleMember, StateRemoved)
	w.wantFunds(p, 99e12, 0, 1e12)
	_, err := w.MemberByNode(p.node)
	wantFault(t, err, fault.NotFound, "no member")

	w.do(p, w.joinWith(w.invite(RoleProvider), p))
	w.wantState(p, RoleProvider, StateCandidate)
	w.wantFunds(p, 198e12, 1e12, 1e12)
	equal(t, "bag", w.of(p).Bag, 5)
	w.pass(14 * day)
	w.wantFunds(p, 199e12, 1e12, 0)
}

func TestOwnerStaysInTheChannel(t *testing.T) {
	w := newWorld(t, 2)
	w.do(w.owner, Remove{Account: w.owner.account})
	w.wantState(w.owner, RoleMember, StateMember)
	w.refuse(w.owner, Remove{Account: w.owner.account}, fault.Refused, "owner cannot leave")
	w.join("ada", RoleMember)
}

func TestRecover(t *testing.T) {
	w := newWorld(t, 2)
	for _, c := range []struct {
		old   actor
		role  Role
		state State
	}{{w.bonded("ada", 1e12), RoleMember, StateMember}, {w.providers[1], RoleProvider, StateCandidate}} {
		moved := c.old.on("new " + string(c.role))
		w.do(moved, Recover{moved.binding(w.id)})
		m := must(w.MemberByNode(moved.node))
		equal(t, "member", m, Member{
			Account: c.old.account, Node: moved.node, Validator: moved.validator, Role: c.role, State: c.state,
			Credit: 99e12, Bond: 1e12, Bag: m.Bag, Served: c.role == RoleProvider,
			Cap: 1e13, Entries: 2,
		})
		_, err := w.MemberByNode(c.old.node)
		wantFault(t, err, fault.NotFound, "no member")
		wantFault(t, w.MaySource(c.old.node, 1), fault.Refused, "no member")
		w.idle(moved, Recover{moved.binding(w.id)})
	}
	equal(t, "holders", w.holders(w.owner), nodes(w.owner))
}

func TestIssueCannotOverflow(t *testing.T) {
	w := newWorld(t, 1)
	for range 18 {
		w.do(w.owner, Issue{w.owner.account, 1e18})
	}
	room := math.MaxUint64 - must(w.Channel()).Issued
	w.refuse(w.owner, Issue{w.owner.account, room + 1}, fault.Refused, "can issue only")
	w.do(w.owner, Issue{w.owner.account, room})
	w.wantFunds(w.owner, math.MaxUint64-1e12, 1e12, 0)
}

func TestWithdrawnBondUnlocksAfterTimeAndBlocks(t *testing.T) {
	w := newWorld(t, 1)
	a := w.bonded("ada", 1e12)
	w.do(a, WithdrawBond{})
	wantFault(t, w.MaySource(a.node, 1), fault.Refused, "1000000 short")
	w.blocks(200)
	w.advance(14*day - 201*time.Millisecond)
	equal(t, "grace begun early", w.of(a).Unlocks.Height, 0)
	w.advance(time.Millisecond)
	equal(t, "deadline", w.of(a).Unlocks, Deadline{w.block.Time, w.block.Height + 20})
	w.blocks(19)
	w.wantFunds(a, 99e12, 0, 1e12)
	equal(t, "events", w.advance(time.Millisecond), []Event{{Kind: MemberChanged, Account: a.account, Node: a.node}})
	w.wantFunds(a, 1e14, 0, 0)
}

func TestSecondWithdrawalStartsThePeriodAgain(t *testing.T) {
	w := newWorld(t, 1)
	a := w.bonded("ada", 1e12)
	w.do(a, WithdrawBond{})
	w.advance(14 * day)
	w.do(a, PostBond{2e12})
	w.do(a, WithdrawBond{})
	w.pass(13 * day)
	w.wantFunds(a, 97e12, 0, 3e12)
	w.pass(day)
	w.wantFunds(a, 1e14, 0, 0)
}

func TestWithdrawalOutlastsAChangedWindow(t *testing.T) {
	for period, want := range map[string]time.Duration{"30d": 30 * day, "2d": 14 * day} {
		w := newWorld(t, 1)
		a := w.bonded("ada", 1e12)
		w.do(a, WithdrawBond{})
		w.advance(day)
		w.do(w.owner, Set{"unbond-period", period})
		w.pass(want - day - time.Second)
		w.wantFunds(a, 99e12, 0, 1e12)
		w.pass(time.Second)
		w.wantFunds(a, 1e14, 0, 0)
	}
}

func TestSourceRule(t *testing.T) {
	w := newWorld(t, 3)
	w.do(w.owner, Set{"bandwidth-rate", "2"})
	for size, want := range map[int64]Credit{0: 1e6, 166_666: 1e6, 166_667: 1_000_002, 1e9: 6e9, math.MaxInt64: math.MaxUint64} {
		equal(t, "bond", must(w.BondFor(size)), want)
	}
	_, err := w.BondFor(-1)
	wantFault(t, err, fault.Invalid, "-1 bytes")

	a := w.bonded("ada", 1e6-1)
	wantFault(t, w.MaySource(a.node, 0), fault.Refused, "is 1 short")
	w.do(a, PostBond{6e9 - 1e6})
	wantFault(t, w.MaySource(a.node, 1e9), fault.Refused, "is 1 short")
	w.do(a, PostBond{1})
	wantFault(t, w.MaySource(a.node, 1e9), fault.None, "")
	wantFault(t, w.MaySource(a.node, 1e9+1), fault.Refused, "is 6 short")
	w.addProvider()
	wantFault(t, w.MaySource(a.node, 1e9), fault.Refused, "is 2000000000 short")

	w.advance(time.Second, w.providers[1].validator)
	wantFault(t, w.MaySource(w.owner.node, math.MaxInt64), fault.None, "")
	wantFault(t, w.MaySource(w.providers[1].node, math.MaxInt64), fault.None, "")
	wantFault(t, w.MaySource(w.join("candidate", RoleProvider).node, 1e12), fault.Refused, "short")
	wantFault(t, w.MaySource(newActor("stranger").node, 0), fault.Refused, "no member")
}
