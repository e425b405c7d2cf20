package sim

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/surety-store/surety/client"
)

func TestBondBurnsAtTwoThirdsAndNoSooner(t *testing.T) {
	for providers, reports := range map[int]int{3: 2, 4: 3, 7: 5} {
		t.Run(fmt.Sprint(providers, " providers"), func(t *testing.T) {
			p := &liarPlay{Options: Options{Nodes: providers + 2, Seed: int64(providers)}, lie: flipBit(int64(providers))}
			r, err := play(t.Context(), p, false)
			if err != nil || !r.OK || r.Lost != 0 || len(r.Liars) != 1 || !slices.Equal(r.Burned, r.Liars) {
				t.Fatalf("%+v, %v", r, err)
			}
			if p.seen.burnedAt != reports {
				t.Fatalf("burned at report %d, want %d", p.seen.burnedAt, reports)
			}
		})
	}
}

func TestRunFailsIfTheLiarIsHonest(t *testing.T) {
	r, err := play(t.Context(), &liarPlay{Options: Options{Nodes: minNodes}}, false)
	if err != nil || r.OK || len(r.Burned) != 0 || !slices.Contains(r.Broken, "the lie was not noticed") {
		t.Fatalf("%+v, %v", r, err)
	}
}

func TestJudgeCatchesEachBrokenInvariant(t *testing.T) {
	good := func() observations {
		return observations{providers: 4, liars: []string{"L"}, caught: true, burnedAt: 3, members: []client.Member{
			{Node: "H", State: "active", Bond: 9}, {Node: "L", State: "burned"},
		}}
	}
	if r := good().judge("liar", 1); !r.OK {
		t.Fatalf("a good run: %+v", r)
	}
	for want, spoil := range map[string]func(*observations){
		"honest node H": func(o *observations) { o.members[0].State = "burned" },
		"kept its bond": func(o *observations) { o.members[1].Unbonding = 1 },
		"not noticed":   func(o *observations) { o.caught = false },
		"wrong bytes":   func(o *observations) { o.wrongBytes = true },
		"at report 2":   func(o *observations) { o.burnedAt = 2 },
		"at report 4":   func(o *observations) { o.burnedAt = 4 },
		"unreadable":    func(o *observations) { o.unread = []string{"unreadable"} },
	} {
		o := good()
		spoil(&o)
		if r := o.judge("liar", 1); r.OK || !strings.Contains(strings.Join(r.Broken, "\n"), want) {
			t.Errorf("%s: %+v", want, r)
		}
	}
}
