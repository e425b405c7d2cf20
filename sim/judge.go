package sim

import (
	"fmt"
	"slices"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
)

// observations are what a run's users saw.
type observations struct {
	providers  int
	liars      []string
	members    []client.Member // at the end
	unread     []string        // failed reads of the acknowledged file
	caught     bool            // the victim's get failed as corrupt
	wrongBytes bool            // it delivered other bytes than were shared
	reports    int
	burnedAt   int // the number of reports when a bond burned
}

// judge checks the invariants.
func (o observations) judge(scenario string, seed int64) Result {
	r := Result{Scenario: scenario, Seed: seed, Liars: o.liars, Burned: []string{}, Lost: min(len(o.unread), 1)}
	r.Broken = append([]string{}, o.unread...)
	broke := func(format string, args ...any) { r.Broken = append(r.Broken, fmt.Sprintf(format, args...)) }
	for _, m := range o.members {
		burned, lied := m.State == string(bond.StateBurned), slices.Contains(o.liars, m.Node)
		if burned {
			r.Burned = append(r.Burned, m.Node)
		}
		switch {
		case burned && !lied:
			broke("the bond of the honest node %s burned", m.Node)
		case lied && (!burned || m.Bond+m.Unbonding > 0):
			broke("the liar %s kept its bond", m.Node)
		}
	}
	if !o.caught {
		broke("the lie was not noticed")
	}
	if o.wrongBytes {
		broke("wrong bytes were delivered")
	}
	if n := o.burnedAt; n > 0 && (3*n < 2*o.providers || 3*(n-1) >= 2*o.providers) {
		broke("the bond burned at report %d of %d providers, which is not the one that makes two thirds", n, o.providers)
	}
	r.OK = len(r.Broken) == 0
	return r
}
