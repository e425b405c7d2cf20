package bond

import (
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

func TestRevive(t *testing.T) {
	w := checkedWorld(t, 4)
	p, bag := w.providers, w.bagOn("survey", 1, 2, 3)
	w.put(w.owner, bag, file("data", 1))
	w.accuse(p[1], BadBytes, w.owner)
	w.do(w.owner, Suspend{p[3].account, "slow"})
	p[0] = w.owner.on("new")
	must(Revive(w.store, w.block, p[0].binding(w.id)))

	equal(t, "era", must(w.Channel()).Era, 1)
	equal(t, "validators", must(w.Validators()), []Validator{{p[0].validator, seniorPower}})
	w.wantState(p[1], RoleProvider, StateCandidate)
	w.wantFunds(p[1], 99e12, 1e12, 0)
	w.refuse(p[3], Ready{}, fault.Refused, "alone can reinstate")
	w.replicate(bag)
	w.wantCopies(1, p[:3]...)
	w.activate(p[1])
	sameNodes(t, "holders", w.bag(bag).Holders, p[:2]...)
}

func TestReviveByAnOwnerThatWasNoProvider(t *testing.T) {
	w := checkedWorld(t, 2)
	w.do(w.owner, Remove{Account: w.owner.account})
	w.do(w.owner, WithdrawBond{})
	w.do(w.owner, Permit{w.owner.account, 0, AllPermissions})
	must(Revive(w.store, w.block, w.owner.binding(w.id)))
	w.wantState(w.owner, RoleProvider, StateActive)
	w.put(w.owner, 4, file("data", 1))
	w.wantCopies(1, w.owner)
}

func TestReviveRefuses(t *testing.T) {
	w := checkedWorld(t, 2)
	before := w.store.journal
	for text, c := range map[string]struct {
		node NodeBinding
		kind fault.Kind
	}{
		"lacks":        {NodeBinding{}, fault.Invalid},
		"did not sign": {w.providers[1].binding(w.id), fault.Invalid},
		"belongs to":   {w.owner.on("provider 1's machine").binding(w.id), fault.Refused},
	} {
		_, err := Revive(w.store, w.block, c.node)
		wantFault(t, err, c.kind, text)
	}
	equal(t, "writes", w.store.journal, before)
}
