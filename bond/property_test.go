package bond

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/surety-store/surety/internal/fault"
)

// seedRapid fixes the seed, unless -rapid.seed gives one.
func seedRapid(t *testing.T) {
	if flag.Lookup("rapid.seed").Value.String() == "0" {
		wantFault(t, flag.Set("rapid.seed", "1"), fault.None, "")
	}
}

// history drives a world with random actions, chosen so that most succeed.
type history struct {
	*world
	t      *rapid.T
	actors []actor
	steps  []step
	tally  map[string]int
}

// step is a call of Begin or, with a transaction, of Apply, and its outcome.
type step struct {
	block  Block
	tx     Tx
	events []Event
	err    error
}

func TestRandomHistories(t *testing.T) {
	seedRapid(t)
	tally := map[string]int{}
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t, rapid.IntRange(1, 5).Draw(t, "providers"))
		h := &history{world: w, t: t, actors: slices.Clone(w.providers), tally: tally}
		start := w.store.clone()
		moves := []func(){
			h.enter, h.promote, h.promote, h.bond, h.bond, h.withdraw, h.accuse, h.accuse, h.commit, h.commit,
			h.accept, h.delete, h.release, h.wait, h.wait, h.govern, h.expel, h.recover, h.doubleSign, h.replay,
		}
		for range 40 {
			// Rapid favours small numbers; scattering them gives every move its share.
			moves[rapid.Uint32().Draw(t, "move")*7%uint32(len(moves))]()
			checkInvariants(t, w.store)
		}
		h.comeToRest()
		h.repeatOn(start)
	})
	t.Log(tally)
	for _, what := range []string{
		string(Joined), string(Burned), string(Accepted), string(Deleted), string(ProvidersChanged), string(BagMoved),
		"unlocked", "refused", "bond.Recover", "bond.Release", "bond.Remove", "bond.Set",
	} {
		if !t.Failed() && tally[what] < 20 {
			t.Errorf("%s occurred only %d times", what, tally[what])
		}
	}
	if tally["applied"] < 3*tally["refused"] {
		t.Errorf("%d transactions were applied and %d refused", tally["applied"], tally["refused"])
	}
}

// comeToRest lets every window end, and checks that blocks then write nothing.
func (h *history) comeToRest() {
	for range 2*txLifeBlocks + 1 {
		h.begin(day)
	}
	checkInvariants(h.t, h.store)
	for _, table := range []key{keyReports, keyTimers, keyGrace, keySeen, keySeenQueue} {
		equal(h.t, "left in "+string(table), h.store.keys(table), nil)
	}
	before := h.store.journal
	equal(h.t, "events at rest", h.begin(day), nil)
	equal(h.t, "writes at rest", h.store.journal, before)
}

// repeatOn runs the same blocks on another store, and expects the same writes.
func (h *history) repeatOn(store *memory) {
	for _, s := range h.steps {
		var events []Event
		var err error
		if s.tx.action == nil {
			events, err = Begin(store, s.block)
		} else {
			events, err = Apply(store, s.block, s.tx)
		}
		equal(h.t, "events", events, s.events)
		equal(h.t, "error", fmt.Sprint(err), fmt.Sprint(s.err))
	}
	equal(h.t, "hash of all writes", store.journal, h.store.journal)
}

func (h *history) record(s step) {
	h.steps = append(h.steps, s)
	for _, e := range s.events {
		h.tally[string(e.Kind)]++
	}
}

func (h *history) begin(d time.Duration, doubleSigners ...ValidatorKey) []Event {
	events := h.advance(d, doubleSigners...)
	h.record(step{block: h.block, events: events})
	if doubleSigners == nil {
		h.tally["unlocked"] += len(events)
	}
	return events
}

// try also checks that the channel's totals move only by what was issued and burned.
func (h *history) try(by actor, a Action) bool {
	want, tx := must(h.Channel()), h.sign(by, a)
	events, err := h.apply(tx)
	h.record(step{h.block, tx, events, err})
	if err != nil {
		h.tally["refused"]++
		return false
	}
	h.tally["applied"]++
	h.tally[fmt.Sprintf("%T", a)]++
	switch a := a.(type) {
	case Issue:
		want.Issued += a.Amount
	case Join:
		want.Issued += must(h.Invitation(a.Invite)).Credit
	}
	for _, e := range events {
		if e.Kind == Burned {
			want.Burned += e.Amount
		}
	}
	got := must(h.Channel())
	equal(h.t, "issued and burned", []Credit{got.Issued, got.Burned}, []Credit{want.Issued, want.Burned})
	return true
}

func oneOf[T any](h *history, values ...T) T { return rapid.SampledFrom(values).Draw(h.t, "choice") }

// pick returns an actor that fits, or any if none does.
func (h *history) pick(fits func(Member) bool) actor {
	fit := slices.DeleteFunc(slices.Clone(h.actors), func(a actor) bool { return !fits(h.of(a)) })
	if len(fit) == 0 {
		fit = h.actors
	}
	return fit[rapid.IntRange(0, len(fit)-1).Draw(h.t, "actor")]
}

func (h *history) anyone() actor { return h.pick(func(Member) bool { return true }) }

// most returns the active providers, but perhaps for the first one or two.
func (h *history) most() []actor {
	active := slices.DeleteFunc(slices.Clone(h.actors), func(a actor) bool { return h.of(a).State != StateActive })
	return active[min(oneOf(h, 0, 1, 2), len(active)-1):]
}

func (h *history) enter() {
	a := h.pick(func(m Member) bool { return m.State == StateRemoved })
	fresh := h.of(a).State != StateRemoved
	if fresh {
		a = newActor(fmt.Sprint("actor ", h.serial))
	}
	key := testKey(fmt.Sprint("invite ", h.serial))
	h.try(h.owner, Invite{publicKey(key), oneOf(h, RoleProvider, RoleMember, RoleDistributor), 1e14, h.block.Time.add(time.Hour), 0})
	if h.try(a, h.joinWith(key, a)) && fresh {
		h.actors = append(h.actors, a)
	}
}

func (h *history) promote() {
	if len(must(h.Candidates())) == 0 {
		h.enter()
	}
	c := h.pick(Member.waiting)
	h.try(c, Ready{})
	for _, p := range h.most() {
		h.try(p, Approve{c.account})
	}
}

func (h *history) bond() { h.try(h.anyone(), PostBond{oneOf[Credit](h, 1e12, 1, 6e13)}) }

func (h *history) withdraw() {
	h.try(h.pick(func(m Member) bool { return m.Bond > 0 && m.State != StateActive }), WithdrawBond{})
}

func (h *history) accuse() {
	withdrawing := oneOf(h, false, true)
	accused := h.pick(func(m Member) bool { return m.Unbonding > 0 || m.Bond > 0 && !withdrawing })
	for _, p := range h.most() {
		if p.account != accused.account {
			h.try(p, reportOn(accused))
		}
	}
}

func (h *history) commit() {
	h.try(h.anyone(), commit(0, file(oneOf(h, "a", "b", "c"), oneOf[int64](h, 1000, 0, 5e13))))
}

// committed returns a commitment if there is one.
func (h *history) committed() (Commitment, bool) {
	all := list[commitmentRecord](&state{r: h.store}, keyCommitments)
	if len(all) == 0 {
		return Commitment{}, false
	}
	return oneOf(h, all...).Commitment, true
}

func (h *history) accept() {
	if c, ok := h.committed(); ok {
		holders := must(h.Bag(c.Bag)).Holders
		p := h.pick(func(m Member) bool { return slices.Contains(holders, m.Node) })
		h.try(p, acceptance(p, c.Serial, c.Object))
	}
}

func (h *history) delete() {
	if c, ok := h.committed(); ok {
		h.try(h.pick(func(m Member) bool { return m.Bag == c.Bag }), Delete{c.Bag, Select(c.Serial)})
	}
}

func (h *history) release() {
	p := h.pick(func(m Member) bool { return all(h.Removals(m.Node, 0)) != nil })
	for _, r := range all(h.Removals(p.node, 0)) {
		h.try(p, Release{[]uint64{r.ID}})
	}
}

func (h *history) wait() {
	h.block.Signers = []ValidatorKey{h.anyone().validator, h.anyone().validator}
	h.begin(oneOf(h, 15*day, day, time.Minute))
	for range oneOf(h, graceBlocks, 1) {
		h.begin(time.Second)
	}
}

func (h *history) govern() {
	h.try(h.owner, oneOf[Action](h,
		Set{"replicas", oneOf(h, "1", "2", "4")},
		Set{"unbond-period", oneOf(h, "2d", "30d")},
		Set{"report-window", oneOf(h, "1h", "20d")},
		Set{"provider-bond", oneOf(h, "2e12", "1e6")},
		Set{"storage-rate", oneOf(h, "0", "2")},
		Issue{h.anyone().account, 1e13},
	))
}

func (h *history) expel() { h.try(h.owner, Remove{Account: h.anyone().account}) }

func (h *history) recover() {
	i := rapid.IntRange(0, len(h.actors)-1).Draw(h.t, "actor")
	moved := h.actors[i].on(fmt.Sprint("spare ", i, oneOf(h, "a", "b")))
	if h.try(moved, Recover{moved.binding(h.id)}) {
		h.actors[i] = moved
	}
}

func (h *history) doubleSign() { h.begin(time.Second, h.anyone().validator) }

func (h *history) replay() {
	for _, s := range h.steps {
		if s.tx.action != nil && s.err == nil {
			wantFault(h.t, Check(h.store, h.block, s.tx), fault.Refused, "the transaction")
		}
	}
}
