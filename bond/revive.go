package bond

import "slices"

// Revive starts a new era on a ledger whose validators are lost. The owner's
// account moves to node, which becomes the one active provider. The others
// become candidates, and keep their bonds and acceptances. Open reports end.
// The caller has checked that the owner asks for this.
func Revive(s Store, b Block, node NodeBinding) ([]Event, error) {
	l := open(s, b)
	if err := l.outcome(l.revive(node)); err != nil {
		return nil, err
	}
	return l.commit(s)
}

func (l *ledger) revive(node NodeBinding) error {
	if err := node.check(); err != nil {
		return err
	}
	if err := node.Verify(l.channel.ID, l.channel.Owner); err != nil {
		return err
	}
	// Among the one provider that is left, a single report would be two thirds.
	for _, r := range list[OpenReport](l.state, keyReports) {
		l.closeReport(r)
	}
	waiting := list[Account](l.state, keyWaiting)
	for _, s := range l.seats() {
		waiting = append(waiting, s.Account)
	}
	for _, a := range slices.SortedFunc(slices.Values(waiting), Account.compare) {
		m, state := l.member(a), StateCandidate
		if m.State == StateSuspended {
			state = m.State
		}
		l.setState(&m, state) // no one is ready for the new era yet
		l.save(m)
	}
	owner := l.member(l.channel.Owner)
	if err := l.bind(&owner, node.Node, node.Validator); err != nil {
		return err
	}
	owner.Role, owner.Denied = RoleProvider, owner.Denied&^holding
	l.setState(&owner, StateActive)
	l.save(owner)
	l.channel.Era++
	l.channel.Senior = owner.Account
	l.saveChannel()
	l.settle(true)
	return nil
}
