package bond

import (
	"math"
	"slices"

	"github.com/surety-store/surety/internal/fault"
)

// Issue makes new credit for a member. Only the owner signs it.
type Issue struct {
	To     Account `cbor:"1,keyasint"`
	Amount Credit  `cbor:"2,keyasint"`
}

func (a Issue) check() error { return checkAmount(a.Amount) }

func (a Issue) apply(l *ledger, signer Member) error {
	if err := l.ownerOnly(signer, "issue credit"); err != nil {
		return err
	}
	m, err := l.findMember(a.To)
	if err != nil {
		return err
	}
	if err := l.issue(&m, a.Amount); err != nil {
		return err
	}
	l.save(m)
	return nil
}

// issue is the one source of credit. By keeping the total within 64 bits it
// keeps every balance within them.
func (l *ledger) issue(m *Member, amount Credit) error {
	if room := math.MaxUint64 - l.channel.Issued; amount > room {
		return fault.Refused.Errorf("the channel can issue only %d more credit, not %d", room, amount)
	}
	l.channel.Issued += amount
	l.saveChannel()
	l.book(m, entry(OnIssue, Line{For: ForCredit, Received: amount}))
	return nil
}

// PostBond moves some of the signer's credit to its bond.
type PostBond struct {
	Amount Credit `cbor:"1,keyasint"`
}

func (a PostBond) check() error { return checkAmount(a.Amount) }

func (a PostBond) apply(l *ledger, m Member) error {
	if err := l.post(&m, a.Amount); err != nil {
		return err
	}
	if m.State == StateBurned {
		l.setState(&m, StateMember)
	}
	l.save(m)
	if m.waiting() {
		l.settle(false)
	}
	return nil
}

func (l *ledger) post(m *Member, amount Credit) error {
	if err := l.pay(m, entry(OnBond, Line{For: ForBond, Paid: amount}), "bond"); err != nil {
		return err
	}
	m.Bond = l.sum(m.Bond, amount)
	return nil
}

// WithdrawBond starts to unlock all of the signer's bond, which stops counting
// at once. An amount that was unlocking already starts again with it. An
// active provider cannot withdraw, nor can a node that has an object which its
// holders still lack; any other provider becomes a member, as does a distributor.
type WithdrawBond struct{}

func (WithdrawBond) check() error { return nil }

func (WithdrawBond) apply(l *ledger, m Member) error {
	switch {
	case m.State == StateActive:
		return fault.Refused.Errorf("an active provider cannot withdraw its bond: hand its bags over first, with `surety drain`")
	case m.Bond == 0:
		return fault.Refused.Errorf("the account has no bond to withdraw")
	}
	if c, ok := l.keepsAny(m, func(c Commitment, b Bag) bool { return !slices.Contains(c.Damaged, m.Node) && !b.copied(c) }); ok {
		return fault.Refused.Errorf("this node has objects that their new holders still lack, such as %s: let it run until they are copied", c.Object.CID)
	}
	if m.waiting() {
		l.setState(&m, StateMember)
	}
	l.endDistributing(&m)
	l.withdraw(&m)
	l.save(m)
	return nil
}

func (l *ledger) withdraw(m *Member) {
	m.Unbonding, m.Bond = l.sum(m.Unbonding, m.Bond), 0
	m.WithdrawnAt = l.block.Time
	l.postponeUnlock(m)
}

// postponeUnlock makes m's unbonding last the whole unbond period as it is now
// set. It never brings the unlock forward, and reports whether it moved it.
func (l *ledger) postponeUnlock(m *Member) bool {
	due := m.WithdrawnAt.add(l.channel.Settings.UnbondPeriod)
	if due <= m.Unlocks.Time {
		return false
	}
	if m.Unlocks.Time != 0 {
		l.disarm(m.timer())
	}
	m.Unlocks = Deadline{Time: due}
	l.arm(m.timer())
	return true
}

// extendUnbonding applies a longer unbond period to withdrawals under way, so
// that they too outlast any report window that can now be set.
func (l *ledger) extendUnbonding() {
	for _, m := range list[Member](l.state, keyMembers) {
		if m.Unbonding > 0 && l.postponeUnlock(&m) {
			l.save(m)
		}
	}
}

// unlockIfFree returns a withdrawn bond to credit once its period has ended
// and no report on it is open. That includes the report of a provider that has
// left, which counts again if it returns.
func (l *ledger) unlockIfFree(a Account) {
	m := l.member(a)
	if !l.ended(m.Unlocks) || len(list[OpenReport](l.state, keyReports.id(a))) > 0 {
		return
	}
	l.book(&m, entry(OnBond, Line{For: ForBond, Received: m.Unbonding}))
	l.endUnbonding(&m)
	l.save(m)
}

func (l *ledger) endUnbonding(m *Member) {
	if m.Unbonding > 0 {
		l.disarm(m.timer())
	}
	m.Unbonding, m.WithdrawnAt, m.Unlocks = 0, 0, Deadline{}
}
