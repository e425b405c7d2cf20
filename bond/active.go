package bond

import (
	"cmp"
	"slices"
)

const (
	// equalFrom is the least number of validators that survives a fault. With
	// fewer, the senior decides alone, so that the others may be down.
	equalFrom = 4

	equalPower = 10
	// seniorPower is far over the two thirds that it needs, because turns to
	// propose follow power, and each turn of a dead junior costs a timeout.
	seniorPower = 1000 * equalPower
)

// settle draws the consequences of a change to the active set, or to what a
// waiting provider needs to enter it. Each entry or exit moves the thresholds,
// so they are taken one at a time, and convictions come first.
func (l *ledger) settle(changed bool) {
	why := forCopies
	for l.err == nil {
		if changed && l.convictNext() {
			continue
		}
		if !l.activateNext() {
			break
		}
		changed, why = true, forBalance
	}
	if changed {
		l.chooseSenior()
		l.emit(Event{Kind: ProvidersChanged})
		l.placeBags(why)
	}
}

// activateNext seats the first waiting provider that qualifies, if there is one.
func (l *ledger) activateNext() bool {
	seats := l.seats()
	if len(seats) >= maxActive {
		return false
	}
	for _, a := range list[Account](l.state, keyWaiting) {
		m := l.member(a)
		if m.Ready && m.Bond >= l.channel.Settings.ProviderBond && len(approvalsAmong(m, seats)) >= twoThirds(len(seats)) {
			l.setState(&m, StateActive)
			l.save(m)
			return true
		}
	}
	return false
}

// chooseSenior picks among the providers that signed the last commit, since a
// dead senior halts the ledger, and among all only if none of them did. It
// prefers the present senior, then the owner, then the longest active.
func (l *ledger) chooseSenior() {
	choice := l.seats()
	dead := func(s seat) bool { return !slices.Contains(l.block.Signers, s.Validator) }
	if live := slices.DeleteFunc(slices.Clone(choice), dead); len(live) > 0 {
		choice = live
	}
	switch {
	case len(choice) == 0:
		l.fail("the ledger has no active provider")
	case seated(choice, l.channel.Senior):
		return
	case seated(choice, l.channel.Owner):
		l.channel.Senior = l.channel.Owner
	default:
		l.channel.Senior = slices.MinFunc(choice, func(a, b seat) int { return cmp.Compare(a.Since, b.Since) }).Account
	}
	l.saveChannel()
}

func validators(seats []seat, senior Account) []Validator {
	set := make([]Validator, len(seats))
	for i, s := range seats {
		set[i] = Validator{s.Validator, equalPower}
		if len(seats) < equalFrom && s.Account == senior {
			set[i].Power = seniorPower
		}
	}
	slices.SortFunc(set, func(a, b Validator) int { return a.Key.compare(b.Key) })
	return set
}

// suspendDoubleSigners burns nothing, as the usual cause is a copied home.
// Evidence against a key that the account has since replaced is moot.
func (l *ledger) suspendDoubleSigners() {
	changed := false
	for _, k := range slices.SortedFunc(slices.Values(l.block.DoubleSigners), ValidatorKey.compare) {
		a, ok := get[Account](l.state, keyValidators.id(k))
		if !ok {
			continue
		}
		if m := l.member(a); m.State == StateActive && m.Validator == k && !l.isLastActive(m) {
			l.suspend(m, DoubleSigning)
			changed = true
		}
	}
	if changed {
		l.settle(true)
	}
}
