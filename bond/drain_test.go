package bond

import (
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

func TestDrainAndLeave(t *testing.T) {
	w := checkedWorld(t, 4)
	p, bag := w.providers[2], w.bagOn("survey", 1, 2, 3)
	w.put(w.owner, bag, file("data", 1))
	w.refuse(p, Leave{}, fault.Refused, "not draining")
	w.do(p, Drain{LeavingWhole})
	w.idle(p, Drain{LeavingWhole})
	equal(t, "bags", w.loads()[2], 0)
	w.wantState(p, RoleProvider, StateActive)
	w.refuse(p, Leave{}, fault.Refused, "still needed")
	w.refuse(p, WithdrawBond{}, fault.Refused, "surety drain")
	w.refuse(w.providers[1], Drain{LeavingWhole}, fault.Refused, "2 providers would be left")

	w.replicate(bag)
	wantFault(t, w.Drained(p.account), fault.None, "")
	w.do(p, Leave{})
	w.wantState(p, RoleMember, StateMember)
	equal(t, "its bucket", w.bucket(3), Bucket{ID: 3})
	equal(t, "validators", len(must(w.Validators())), 3)
	w.pass(14 * day)
	w.wantFunds(p, 1e14, 0, 0)
	w.refuse(p, Drain{LeavingWhole}, fault.Refused, "only an active provider")
}

func TestLeavingShort(t *testing.T) {
	w, o := checkedWorld(t, 2), file("data", 1)
	p := w.providers[1]
	w.do(w.owner, commit(0, o))
	w.do(p, acceptance(p, 1, o))
	w.refuse(p, Drain{LeavingWhole}, fault.Refused, "--force")
	w.refuse(p, Drain{LeavingShort + 1}, fault.Invalid, "no way to leave")
	w.do(p, Drain{LeavingShort})
	w.refuse(w.owner, Drain{LeavingShort}, fault.Refused, "last provider")
	w.idle(p, Shed{Serials: []Serial{1}})
	w.refuse(p, Leave{}, fault.Refused, "still needed")
	w.replicate(4)
	w.wantCopies(1, w.owner)
	w.do(p, Leave{})
}

func TestDrainWaitsForRoom(t *testing.T) {
	w := checkedWorld(t, 2)
	p, bag := w.providers[1], w.bagOn("survey", 2)
	w.put(w.owner, bag, file("data", 100))
	w.do(w.owner, UpdateBucket{Bucket: 1, MaxBytes: new(int64(99))})
	w.do(p, Drain{LeavingShort})
	sameNodes(t, "holders", w.bag(bag).Holders, p)
	w.refuse(p, Leave{}, fault.Refused, "no other has taken")
	w.do(w.owner, UpdateBucket{Bucket: 1, MaxBytes: new(int64(100))})
	sameNodes(t, "holders", w.bag(bag).Holders, w.owner)

	w.do(p, Drain{Staying})
	sameNodes(t, "holders once it stays", w.holders(w.owner), w.providers...)
	w.do(p, Drain{LeavingShort})
	w.do(w.owner, Remove{Account: w.owner.account})
	w.refuse(p, Leave{}, fault.Refused, "last provider")
}

func TestOwnerComesBack(t *testing.T) {
	w := checkedWorld(t, 4)
	other := w.providers[1]
	for _, a := range []actor{w.owner, other} {
		w.do(a, Drain{LeavingShort})
		w.do(a, Leave{})
	}
	w.refuse(other, Drain{Staying}, fault.Refused, "only an active provider")
	w.do(w.owner, Drain{Staying})
	w.wantState(w.owner, RoleProvider, StateCandidate)
	equal(t, "bond", w.of(w.owner).Bond, DefaultSettings().ProviderBond)
	w.activate(w.owner)
}
