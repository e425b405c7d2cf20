package bond

import (
	"math"
	"slices"
)

// owed is what an account can get back.
type owed struct {
	to   Account
	what Charge
}

// count adds to all credit. A balance that has gone below zero overflows that.
func (a *audit) count(amounts ...Credit) {
	for _, amount := range amounts {
		a.require(amount <= math.MaxUint64-a.total, "credit overflows", amount)
		a.total += amount
	}
}

func (a *audit) hold(payer Account, what Charge, amount Credit) {
	a.count(amount)
	a.held[owed{payer, what}] += amount
}

func (a *audit) fees(c Commitment) {
	t := c.Transfer
	a.hold(c.Payer, ForDeposit, c.Deposit)
	a.hold(c.Payer, ForDisk, c.Disk)
	a.hold(t.Payer, ForBandwidth, t.Paid)
	a.rewardable += t.Surcharge
	a.require(t.Open() || t == Transfer{} && !c.Pending(), "pending or held, but settled", c)
	a.require(t.Paid <= t.Cap && (t.Source == Account{} || t.Cap == 0), "cap and advance disagree", c)
	a.require(t.Source == Account{} || t.Source == t.Payer && t.Paid == 0, "pulled, but not from its payer for free", c)
	a.require((t.Expires != Deadline{}) == (t.Open() && !c.Pending()), "awaits its receipt for ever", c)
	if t.Expires != (Deadline{}) {
		derive(a, c.timer().key(), c.timer())
	}
	if t.Token != (TokenHash{}) {
		a.grant(t.Payer, t.Token, c.Serial)
	}
}

func (a *audit) grant(to Account, hash TokenHash, upload Serial) {
	k := keyTokens.id(to).id(hash)
	a.require(a.derived[k] == nil, "one token for two things", hash)
	derive(a, k, Grant{upload, need[Grant](a.state, k).Expires})
}

func (a *audit) reading(m Member) {
	a.require(m.Role == RoleProvider || m.UploadRate == nil, "upload rate of no provider", m)
	if m.Token != (TokenHash{}) {
		a.require(m.State != StateRemoved, "token of a member that is gone", m)
		a.grant(m.Account, m.Token, 0)
	}
}

// statements checks that each adds up to its balance, and that what its account
// has got back, with what it still can, is no more than it paid.
func (a *audit) statements() {
	var surcharges Credit // less the rewards
	for _, m := range list[Member](a.state, keyMembers) {
		var balance Credit
		net, entries := map[Charge]Credit{}, list[Entry](a.state, keyEntries.id(m.Account))
		for i, e := range entries {
			derive(a, keyEntries.id(m.Account).number(uint64(i+1)), e)
			for _, line := range e.Lines {
				a.require(line.Received <= net[line.For] || line.For == ForCredit || line.For == ForReward, "refund of more than was paid", e)
				net[line.For] += line.Paid - line.Received
				balance += line.Received - line.Paid
			}
			a.require(e.Balance == balance && e.Number == uint64(i+1), "entry does not add up", e)
		}
		a.require(m.Credit == balance && m.Entries == uint64(len(entries)), "statement does not add up", m)
		for _, what := range []Charge{ForDeposit, ForDisk, ForBandwidth} {
			a.require(a.held[owed{m.Account, what}] <= net[what], "more is held than was paid", what)
		}
		surcharges += net[ForSurcharge] + net[ForReward]
	}
	a.require(a.rewardable <= surcharges && surcharges <= a.spent(), "rewards could exceed the surcharges", surcharges)
}

func (a *audit) declined(c Commitment) {
	a.require(len(slices.Compact(slices.Sorted(slices.Values(c.Declined)))) == len(c.Declined), "declined twice", c)
	if len(c.Declined) > 0 {
		derive(a, keyDeclined.serial(c.Serial), c.Serial)
	}
}

func (a *audit) blacklists() {
	for _, k := range a.keys(keyLists, math.MaxInt) {
		owner := Account([]byte(k[1:]))
		entries := list[Listed](a.state, keyListed.id(owner))
		a.require(a.listState(owner).Entries == len(entries), "wrong count of entries", owner)
		for _, e := range entries {
			byCID, bySHA1 := e.Content.keys(owner)
			if derive(a, byCID, e); !e.Content.SHA1.IsZero() {
				derive(a, bySHA1, e)
			}
		}
	}
}
