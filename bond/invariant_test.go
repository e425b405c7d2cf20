package bond

import (
	"bytes"
	"slices"

	"github.com/surety-store/surety/internal/codec"
)

// audit checks what must hold between any two transactions. It rebuilds every
// index from the records.
type audit struct {
	*state
	t       tester
	channel Channel
	active  []seat
	derived map[key][]byte
	total   Credit
	slashed map[Account]bool

	held       map[owed]Credit
	rewardable Credit // the surcharges of the uploads that are open
}

func checkInvariants(t tester, store *memory) {
	t.Helper()
	s := &state{r: store}
	a := &audit{state: s, t: t, channel: s.channel(), active: s.seats(), derived: map[key][]byte{}, slashed: map[Account]bool{}}
	a.held = map[owed]Credit{}
	a.sanctions()
	a.members()
	a.bags(a.commitments())
	a.peers()
	a.names()
	a.distribution()
	a.reports()
	a.power()
	a.statements()
	a.blacklists()
	for _, e := range list[seenEntry](s, keySeenQueue) {
		derive(a, keySeen.id(e.ID), need[Height](s, keySeen.id(e.ID)))
	}
	equal(t, "store error", s.err, nil)
	a.count(a.channel.Burned, s.spent())
	equal(t, "all credit", a.total, a.channel.Issued)

	indexes := []key{
		keyActive, keyWaiting, keyBagNames, keyHeld, keyContents, keyByCID, keyBySHA1, keyKept, keySelections, keyTimers, keyGrace, keySeen,
		keyPeersOf, keyServices, keyNames, keyOperators, keyDistributed, keyEntries, keyTokens, keyListed, keyListedSHA1, keyDeclined,
	}
	chores := list[chore](s, keyChores)
	for k := range store.data {
		void := func(c chore) bool { return c.Purge != nil && bytes.HasPrefix([]byte(k), c.Purge) }
		a.require(a.derived[key(k)] != nil || !slices.Contains(indexes, key(k[:1])) || slices.ContainsFunc(chores, void), "stray index entry", k)
	}
	for k, want := range a.derived {
		a.require(bytes.Equal(store.data[string(k)], want), "missing or wrong index entry", k)
	}
}

func derive[T any](a *audit, k key, v T) { a.derived[k] = codec.Encode(v) }

func (a *audit) require(ok bool, what string, subject any) {
	if !ok {
		a.t.Fatalf("%s: %+v", what, subject)
	}
}

func (a *audit) sanctions() {
	var burned Credit
	for _, s := range list[Sanction](a.state, keySanctions) {
		burned += s.Amount
		a.slashed[s.Account] = a.slashed[s.Account] || s.Measure == Slashed
	}
	equal(a.t, "credit burned by the sanctions on record", burned, a.channel.Burned)
}

func (a *audit) members() {
	for _, m := range list[Member](a.state, keyMembers) {
		a.count(m.Credit, m.Bond, m.Unbonding)
		a.reading(m)
		a.require(need[nodeRecord](a.state, keyNodes.node(m.Node)).Account == m.Account, "node of another account", m)
		a.require(need[Account](a.state, keyValidators.id(m.Validator)) == m.Account, "validator of another account", m)
		a.require(need[Bag](a.state, keyBags.bag(m.Bag)).Owner == m.Account, "bag of another account", m)
		a.require((m.Role == RoleProvider) == (m.waiting() || m.State == StateActive), "role and state disagree", m)
		a.require(m.Role != RoleProvider || m.Bond > 0 || a.slashed[m.Account] || a.channel.Era > 0 && m.Account == a.channel.Owner, "provider without a bond", m)
		a.require(m.State == StateActive || m.Leaving == Staying, "leaving, but not active", m)
		a.require(m.Suspension.Cause == "" || m.waiting() || m.Role == RoleDistributor, "suspended, but in service", m)
		a.require(m.Suspension.Cause != ByLead || !m.Ready, "ready against its lead's word", m)
		a.require(m.State != StateRemoved || m.Account != a.channel.Lead(StorageLead) && m.Account != a.channel.Lead(DistributionLead), "lead that is gone", m)
		a.require(m.Bond == 0 || m.State != StateBurned && m.State != StateRemoved, "bond that should be gone", m)
		a.require((m.Unbonding > 0) == (m.Unlocks.Time > 0), "unbonding without a deadline", m)
		if m.State == StateActive {
			since := need[seat](a.state, keyActive.id(m.Account)).Since
			derive(a, keyActive.id(m.Account), seat{m.Account, m.Node, m.Validator, since})
		}
		if m.waiting() {
			derive(a, keyWaiting.id(m.Account), m.Account)
			approved := 3*len(approvalsAmong(m, a.active)) >= 2*len(a.active)
			a.require(!m.Ready || !approved || m.Bond < a.channel.Settings.ProviderBond, "should be active", m)
		}
		if m.Unbonding > 0 {
			a.require(m.Unlocks.Time > m.WithdrawnAt.add(a.channel.Settings.ReportWindow), "unlocks within the report window", m)
			_, armed := get[timer](a.state, m.timer().key())
			if armed || len(list[OpenReport](a.state, keyReports.id(m.Account))) == 0 {
				derive(a, m.timer().key(), m.timer())
			}
		}
	}
}

func (a *audit) peers() {
	for _, r := range list[peerRecord](a.state, keyPeers) {
		p := r.Peer
		_, node := get[nodeRecord](a.state, keyNodes.node(p.Peer))
		a.require(!node, "a node is on record as an IPFS peer", p)
		a.require(!p.Source || r.Ended == 0, "a source has ended", p)
		a.require(p.inForce() || r.Ended != 0, "a record outlasts a mere reader", p)
		if p.inForce() {
			derive(a, keyPeersOf.id(p.Account).node(p.Peer), p.Peer)
			a.require(a.member(p.Account).State != StateRemoved, "IPFS peer of a member that is gone", p)
		}
	}
}

func (a *audit) reports() {
	for _, r := range list[OpenReport](a.state, keyReports) {
		derive(a, r.timer().key(), r.timer())
		m := a.member(r.Accused)
		a.require(m.State == StateActive || r.Kind == BadBytes, "report with no one to suspend", r)
		a.require(m.State == StateActive || m.Bond+m.Unbonding > 0 || a.slashed[m.Account] || a.channel.Era > 0, "report with nothing to burn", r)
		a.require(3*len(a.counting(r.Accused, r.Kind, a.active)) < 2*len(a.active), "should be convicted", r)
	}
}

func (a *audit) power() {
	a.require(seated(a.active, a.channel.Senior), "senior is not active", a.channel)
	var total, most int64
	set := validators(a.active, a.channel.Senior)
	for _, v := range set {
		total, most = total+v.Power, max(most, v.Power)
	}
	if len(set) < 4 {
		a.require(3*most > 2*total, "no senior", set)
	} else {
		a.require(most*int64(len(set)) == total, "unequal power", set)
	}
}
