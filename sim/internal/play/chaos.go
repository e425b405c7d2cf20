package play

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/surety-store/surety/sim/internal/scenario"
)

// draw turns a random fault into Count others, each beginning within its length.
//
// It keeps within what a channel promises to survive. One provider, never the
// owner, takes all that harms data or ends its service, and only one such
// fault. Accusers are under a third. Each extra node has one fault at most.
// Skews would add up, so it leaves the clocks in skewed alone, and adds to them.
func (p *play) draw(f scenario.Fault, skewed map[string]bool, random *rand.Rand) (drawn []scenario.Fault) {
	pick := func(from []string) []string { return []string{from[random.IntN(len(from))]} }
	upTo := func(most time.Duration) time.Duration {
		return time.Duration(1+random.Int64N(most.Milliseconds()+1)) * time.Millisecond
	}
	providers, members, extras := p.ProviderNames(), p.MemberNames(), slices.Clone(p.Extras)
	honest, unlucky := providers, []string(nil)
	if len(providers) >= 5 { // so that four are left
		honest, unlucky = providers[:len(providers)-1], providers[len(providers)-1:]
	}
	everyone := slices.Concat(honest, members)
	take := func(from *[]string) (nodes []string) {
		if len(*from) > 0 {
			nodes, *from = (*from)[:1], (*from)[1:]
		}
		return nodes
	}
	once := map[scenario.Kind]bool{}
	for len(drawn) < f.Count {
		next := scenario.NewFault(scenario.Drawable[random.IntN(len(scenario.Drawable))])
		next.At, next.For = f.At+upTo(f.For), upTo(f.For/2)
		switch next.Kind {
		case scenario.Lie:
			if next.Nodes = take([]*[]string{&extras, &unlucky}[random.IntN(2)]); random.IntN(3) == 0 {
				next.To = slices.Concat(pick(members), pick(honest))
			}
		case scenario.Unbonded, scenario.Fork, scenario.Flood:
			next.Nodes, next.Rate = take(&extras), 500
			next.With = pick([]string{scenario.Garbage, scenario.Refused, scenario.Valid})[0]
		case scenario.Discard, scenario.Destroy, scenario.Drain, scenario.Overcharge:
			next.Nodes = take(&unlucky)
		case scenario.Rot:
			next.Nodes, next.Count = pick(honest), 1+random.IntN(3)
		case scenario.Frame:
			if len(providers) >= 4 && !once[next.Kind] {
				next.Nodes, next.To = pick(honest), pick(members)
			}
		case scenario.Skew:
			if next.By = upTo(50*time.Minute) - 25*time.Minute; len(providers) >= 4 && !once[next.Kind] {
				if nodes := pick(honest); next.By != 0 && !skewed[nodes[0]] {
					next.Nodes, skewed[nodes[0]] = nodes, true
				}
			}
		case scenario.Stop, scenario.Crash:
			next.Nodes = pick(everyone)
		case scenario.Partition:
			next.Nodes = slices.Concat(pick(everyone), pick(everyone))
		case scenario.Degrade:
			next.Nodes = pick(everyone)
			next.Quality = scenario.Quality{Delay: upTo(100 * time.Millisecond), Bandwidth: 1e6 + random.Int64N(20e6), Loss: random.Float64() / 100}
		case scenario.Rollback:
			next.Nodes = pick(members)
		case scenario.Join:
			next.Role = pick([]string{"member", "provider"})[0]
		case scenario.Reassign:
			next.Count = 1 + random.IntN(4)
		case scenario.Random:
		}
		if len(next.Nodes) > 0 || next.Kind == scenario.Join && !once[next.Kind] || next.Kind == scenario.Reassign && len(honest) >= 4 {
			drawn, once[next.Kind] = append(drawn, next), true
		}
	}
	return drawn
}
