package bond

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

func TestActivationTakesTwoThirds(t *testing.T) {
	for active, needed := range map[int]int{1: 1, 2: 2, 3: 2, 4: 3, 6: 4, 7: 5} {
		w := newWorld(t, active)
		c := w.join("candidate", RoleProvider)
		w.do(c, Ready{})
		w.idle(c, Ready{})
		for _, p := range w.providers[:needed-1] {
			w.do(p, Approve{c.account})
			w.idle(p, Approve{c.account})
		}
		w.wantState(c, RoleProvider, StateCandidate)
		equal(t, "candidates", must(w.Candidates()), []Member{w.of(c)})
		events := w.do(w.providers[needed-1], Approve{c.account})
		w.wantState(c, RoleProvider, StateActive)
		equal(t, "told", slices.Contains(kinds(events), ProvidersChanged), true)
		equal(t, "active", len(must(w.Active())), active+1)
		w.idle(w.owner, Approve{c.account})
		w.idle(c, Ready{})
	}
}

func TestActivationWaitsForReadinessAndBond(t *testing.T) {
	w := newWorld(t, 1)
	c := w.join("candidate", RoleProvider)
	w.do(w.owner, Approve{c.account})
	w.wantState(c, RoleProvider, StateCandidate)
	w.do(w.owner, Set{"provider-bond", "1000000000001"})
	w.refuse(c, Ready{}, fault.Refused, "post 1 more")
	w.do(c, PostBond{1})
	w.do(c, Ready{})
	w.wantState(c, RoleProvider, StateActive)

	for _, topUp := range []bool{true, false} {
		w := newWorld(t, 1)
		c := w.join("candidate", RoleProvider)
		w.do(c, Ready{})
		w.do(w.owner, Set{"provider-bond", "2e12"})
		w.do(w.owner, Approve{c.account})
		w.wantState(c, RoleProvider, StateCandidate)
		if topUp {
			w.do(c, PostBond{1e12})
		} else {
			w.do(w.owner, Set{"provider-bond", "1e12"})
		}
		w.wantState(c, RoleProvider, StateActive)
	}
}

func TestApprovalsFollowTheActiveSet(t *testing.T) {
	w := newWorld(t, 4)
	p, c := w.providers, w.join("candidate", RoleProvider)
	w.do(c, Ready{})
	w.do(p[0], Approve{c.account})
	w.do(p[3], Approve{c.account})
	w.do(w.owner, Remove{Account: p[3].account})
	w.wantState(c, RoleProvider, StateCandidate) // 1 of 3
	w.do(w.owner, Remove{Account: p[2].account})
	w.wantState(c, RoleProvider, StateCandidate) // 1 of 2
	w.do(w.owner, Remove{Account: p[1].account})
	w.wantState(c, RoleProvider, StateActive)
}

func TestCandidateThatWithdrawsIsAMember(t *testing.T) {
	w := newWorld(t, 1)
	c := w.join("candidate", RoleProvider)
	w.do(c, Announce{Addrs: []string{"/ip4/127.0.0.1/tcp/1"}})
	w.idle(c, Announce{Addrs: []string{"/ip4/127.0.0.1/tcp/1"}})
	w.do(c, WithdrawBond{})
	w.wantState(c, RoleMember, StateMember)
	equal(t, "candidates", must(w.Candidates()), nil)
}

func TestActiveSetIsLimited(t *testing.T) {
	w := newWorld(t, 1)
	c := w.join("candidate", RoleProvider)
	l := open(w.store, w.block)
	for i := 1; i < maxActive; i++ {
		a := newActor(fmt.Sprint(i))
		m := Member{Account: a.account, Node: a.node, Validator: a.validator, Role: RoleProvider}
		l.setState(&m, StateActive)
		l.save(m)
		w.providers = append(w.providers, a)
	}
	must(l.commit(w.store))
	w.do(c, Ready{})
	for _, p := range w.providers[:100] {
		w.do(p, Approve{c.account})
	}
	w.wantState(c, RoleProvider, StateCandidate)
	w.do(w.owner, Remove{Account: w.providers[149].account})
	w.wantState(c, RoleProvider, StateActive)
}

func TestLastActiveProviderStays(t *testing.T) {
	w := newWorld(t, 1)
	w.refuse(w.owner, Remove{Account: w.owner.account}, fault.Refused, "last active")
	w.refuse(w.owner, Recover{w.owner.on("new").binding(w.id)}, fault.Refused, "last active")
	equal(t, "events", w.advance(time.Second, w.owner.validator), nil)

	p := w.addProvider()
	w.advance(time.Second, w.owner.validator, p.validator)
	equal(t, "active", len(must(w.Active())), 1)
}

func TestVotingPower(t *testing.T) {
	w := newWorld(t, 1)
	for _, senior := range []int64{10000, 10000, 10000, 10, 10} {
		want := []Validator{{w.owner.validator, senior}}
		for _, p := range w.providers[1:] {
			want = append(want, Validator{p.validator, 10})
		}
		slices.SortFunc(want, func(a, b Validator) int { return a.Key.compare(b.Key) })
		equal(t, "validators", must(w.Validators()), want)
		w.addProvider()
	}
}

func TestSeniorIsAlive(t *testing.T) {
	type step struct {
		signers        []int
		remove, senior int
	}
	for name, steps := range map[string][]step{
		"the senior stays":             {{[]int{0, 1, 2, 3}, 4, 0}},
		"the longest active signer":    {{[]int{4, 3, 2}, 4, 2}},
		"the senior is removed":        {{[]int{0, 1, 2, 3, 4}, 0, 1}},
		"a live senior before owner":   {{[]int{3}, 4, 3}, {[]int{0, 1, 2, 3}, 1, 3}},
		"the owner after a dead one":   {{[]int{3}, 4, 3}, {[]int{2, 0}, 1, 0}},
		"no signers keeps the senior":  {{[]int{3}, 4, 3}, {nil, 1, 3}},
		"only the removed one signed":  {{[]int{3}, 4, 3}, {[]int{3}, 3, 0}},
		"no signers and no owner left": {{nil, 0, 1}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 5)
			for _, s := range steps {
				before := must(w.Channel()).Senior
				w.block.Signers = nil
				for _, i := range s.signers {
					w.block.Signers = append(w.block.Signers, w.providers[i].validator)
				}
				w.advance(time.Second)
				w.do(w.owner, Set{"provider-bond", fmt.Sprint(1000 - w.block.Height)})
				equal(t, "senior while the set is unchanged", must(w.Channel()).Senior, before)
				w.do(w.owner, Remove{Account: w.providers[s.remove].account})
				equal(t, "senior", must(w.Channel()).Senior, w.providers[s.senior].account)
			}
		})
	}
}

func TestDoubleSignerIsSuspendedAndReturns(t *testing.T) {
	w := newWorld(t, 3)
	p := w.providers[2]
	events := w.advance(time.Second, p.validator, p.validator, ValidatorKey{9})
	equal(t, "events", kinds(events), []EventKind{MemberChanged, ProvidersChanged, BagMoved, BagMoved, BagMoved, BagMoved, BagMoved, BagMoved})
	w.wantState(p, RoleProvider, StateSuspended)
	w.wantFunds(p, 99e12, 1e12, 0)
	equal(t, "validators", len(must(w.Validators())), 2)
	equal(t, "candidates", must(w.Candidates()), []Member{w.of(p)})

	w.do(w.providers[0], Approve{p.account})
	w.do(w.providers[1], Approve{p.account})
	w.wantState(p, RoleProvider, StateSuspended)
	w.do(p, Ready{})
	w.wantState(p, RoleProvider, StateActive)

	moved := p.on("new")
	w.do(moved, Recover{moved.binding(w.id)})
	w.activate(moved)
	equal(t, "events for a replaced key", w.advance(time.Second, p.validator), nil)
}
