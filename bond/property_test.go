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

	objects map[Serial]Commitment // after the last step
	fates   map[Serial]BagID      // where a Move sent an object that is not there yet; 0 if it is to be deleted
	unnamed Commitment            // what the step under way may delete from a service
	books   books
}

// step is a call of Begin, of Apply with a transaction or of Revive with a node, and its outcome.
type step struct {
	block  Block
	tx     Tx
	node   NodeBinding
	events []Event
	err    error
}

func TestRandomHistories(t *testing.T) {
	seedRapid(t)
	tally := map[string]int{}
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t, rapid.IntRange(1, 5).Draw(t, "providers"))
		h := &history{world: w, t: t, actors: slices.Clone(w.providers), tally: tally, fates: map[Serial]BagID{}}
		h.openBooks()
		start := w.store.clone()
		moves := append(h.storageMoves(), h.publish, h.publish, h.shapeFamily, h.operate, h.spread)
		if oneOf(h, true, false) {
			moves = append(moves,
				h.enter, h.promote, h.promote, h.bond, h.bond, h.withdraw, h.accuse, h.accuse, h.accuse, h.retract, h.wait,
				h.govern, h.govern, h.expel, h.recover, h.doubleSign, h.replay, h.sanction, h.sanction, h.revive, h.introduce, h.vouch,
			)
		}
		billing := h.billingMoves()
		for i := range 50 {
			if oneOf(h, moves...)(); i%5 == 4 {
				oneOf(h, billing...)()
			}
			checkInvariants(t, w.store)
		}
		h.comeToRest()
		h.repeatOn(start)
	})
	t.Log(tally)
	wanted := []string{string(Burned), string(Moved), string(Disclaimed), "refused", "unlocked", "expired", "merged", "trimmed", "overtaken", "chore", "revived", "replaced", "outlet"}
	wanted = append(wanted, billingPaths()...)
	for _, tx := range samples() {
		wanted = append(wanted, fmt.Sprintf("%T", tx.Action()))
	}
	for _, what := range wanted {
		if !t.Failed() && tally[what] < 3 {
			t.Errorf("%s occurred only %d times", what, tally[what])
		}
	}
	if tally["applied"] < 3*tally["refused"] {
		t.Errorf("%d transactions were applied and %d refused", tally["applied"], tally["refused"])
	}
}

// comeToRest lets every window, chore and round end, and checks that blocks then write nothing.
func (h *history) comeToRest() {
	for range 2*txLifeBlocks + 1 {
		h.begin(day)
	}
	checkInvariants(h.t, h.store)
	for _, table := range []key{keyReports, keyTimers, keyGrace, keySeen, keySeenQueue, keyChores, keyRound} {
		equal(h.t, "left in "+string(table), h.store.keys(table), nil)
	}
	equal(h.t, "objects that have yet to move or go", h.fates, map[Serial]BagID{})
	for _, m := range must(h.Members()) {
		equal(h.t, "still unbonding", m.Unbonding, 0)
	}
	for _, c := range h.objects {
		equal(h.t, "an upload's bill at rest", c.Transfer, Transfer{})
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
		switch {
		case s.tx.action != nil:
			events, err = Apply(store, s.block, s.tx)
		case s.node.Node != "":
			events, err = Revive(store, s.block, s.node)
		default:
			events, err = Begin(store, s.block)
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
	if s.err == nil {
		before := h.objects
		h.follow(s.tx.action)
		h.checkBooks(s.tx, before)
	}
}

func (h *history) begin(d time.Duration, doubleSigners ...ValidatorKey) []Event {
	before := h.store.journal
	events := h.advance(d, doubleSigners...)
	if s := (step{block: h.block, events: events}); h.store.journal == before {
		h.steps = append(h.steps, s)
	} else {
		h.record(s)
	}
	if doubleSigners == nil && slices.Contains(kinds(events), MemberChanged) {
		h.tally["unlocked"]++
	}
	return events
}

// try also checks that the channel's totals move only by what was issued and burned.
func (h *history) try(by actor, a Action) bool {
	want, tx := must(h.Channel()), h.sign(by, a)
	events, err := h.applyQuoted(tx)
	h.record(step{block: h.block, tx: tx, events: events, err: err})
	if err != nil {
		h.tally["refused"]++
		return false
	}
	h.tally["applied"]++
	h.tally[fmt.Sprintf("%T", a)]++
	switch a := a.(type) {
	case Issue:
		want.Issued += a.Amount
	case Slash:
		want.Burned += a.Amount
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

// oneOf scatters its draw: rapid favours small numbers, and every value should get its share.
func oneOf[T any](h *history, values ...T) T {
	scattered := uint64(rapid.Uint32().Draw(h.t, "choice")+uint32(h.serial)) * 0x9e3779b97f4a7c15 >> 32
	return values[scattered%uint64(len(values))]
}

// pick returns an actor that fits, or any if none does.
func (h *history) pick(fits func(Member) bool) actor {
	fit := slices.DeleteFunc(slices.Clone(h.actors), func(a actor) bool { return !fits(h.of(a)) })
	if len(fit) == 0 {
		fit = h.actors
	}
	return oneOf(h, fit...)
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
	report := reportOn(accused)
	if h.of(accused).State == StateActive {
		report.Kind = oneOf(h, BadBytes, MissingData, Unreachable)
	}
	for _, p := range h.most() {
		if p.account != accused.account {
			h.try(p, report)
		}
	}
}

func (h *history) retract() {
	if p := h.pick(func(m Member) bool { return m.State == StateActive }); p.account != h.owner.account {
		h.try(h.owner, Report{Accused: p.node, Kind: Unreachable})
	}
	for _, r := range take(each[OpenReport](&state{r: h.store}, keyReports), 2) {
		h.try(h.actor(r.Reporter), Retract{r.Accused, r.Kind})
	}
}

func (h *history) actor(a Account) actor {
	return h.pick(func(m Member) bool { return m.Account == a })
}

func (h *history) lead() actor { return h.actor(must(h.Channel()).Lead(StorageLead)) }

func (h *history) sanction() {
	if p := h.pick(func(m Member) bool { return m.Suspension.Cause == ByLead }); h.of(p).Suspension.Cause == ByLead {
		h.try(h.lead(), Reinstate{Account: p.account})
	}
	p := h.pick(func(m Member) bool { return m.Role != RoleMember })
	h.try(h.lead(), oneOf[Action](h,
		Suspend{p.account, "slow"}, Suspend{p.account, "rude"}, Slash{p.account, oneOf[Credit](h, 1, 1e12), "slow"},
		Remove{Account: p.account, Reason: "slow"},
	))
}

func (h *history) revive() {
	owner := h.actors[0].on(oneOf(h, "owner's machine", "owner's spare"))
	s := step{block: h.block, node: owner.binding(h.id)}
	s.events = must(Revive(h.store, s.block, s.node))
	h.actors[0] = owner
	h.record(s)
	h.tally["revived"]++
}

func (h *history) introduce() {
	a := h.anyone()
	h.try(h.owner, oneOf[Action](h, Appoint{oneOf(h, StorageLead, DistributionLead), a.account}, Permit{a.account, 0, RequestTasks}))
	h.try(a, Announce{Addrs: []string{"/ip4/127.0.0.1/tcp/1"}})
	h.try(a, NewRegisterFeed(h.id, a.account, testKey(oneOf(h, "feed", "log"))))
}

// vouch registers a peer whose key may later join as a node.
func (h *history) vouch() {
	a := h.pick(func(m Member) bool { return m.Bond > 0 })
	id := oneOf(h, kubo("shared"), kubo(a.account.String()), a.on("spare 1a").node)
	if !h.try(a, RegisterPeer{Peer: id, Source: oneOf(h, true, true, false)}) {
		return
	}
	h.try(a, Commit{Bag: h.of(a).Bag, Items: []Item{{Object: file("from Kubo", 10)}}, Source: id})
	if oneOf(h, false, true) {
		h.try(oneOf(h, a, h.owner), UnregisterPeer{id})
	}
	if oneOf(h, false, true) {
		for _, p := range h.most() {
			h.try(p, reportOn(actor{node: id}))
		}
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
		Set{"download-cap", oneOf(h, "0", "1e18")},
		Issue{h.anyone().account, 1e13},
	))
}

func (h *history) expel() {
	h.try(h.owner, Remove{Account: h.anyone().account, Force: oneOf(h, false, true)})
}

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
