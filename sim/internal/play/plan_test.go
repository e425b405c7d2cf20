package play

import (
	"reflect"
	"testing"

	"github.com/surety-store/surety/sim/internal/scenario"
)

func chaos(t *testing.T, seed int64) *play {
	name, source, _ := scenario.Source("chaos")
	s, err := scenario.Parse(name, source)
	if err != nil {
		t.Fatal(err)
	}
	return &play{Scenario: s, Options: Options{Seed: seed}}
}

func TestSeedFixesWorkloadAndFaults(t *testing.T) {
	a, again, b := chaos(t, 1), chaos(t, 1), chaos(t, 2)
	if !reflect.DeepEqual(a.plan(), again.plan()) || !reflect.DeepEqual(a.timeline(), again.timeline()) {
		t.Error("one seed gave two runs")
	}
	if reflect.DeepEqual(a.plan(), b.plan()) || reflect.DeepEqual(a.timeline(), b.timeline()) {
		t.Error("two seeds gave one run")
	}
}

func TestChaosDrawsEveryKind(t *testing.T) {
	drawn := map[scenario.Kind]bool{}
	for seed := range int64(30) {
		for _, f := range chaos(t, seed).timeline() {
			drawn[f.Kind] = true
		}
	}
	if len(drawn) != len(byNode)+len(asOne) {
		t.Fatalf("drew only %v", drawn)
	}
}

func TestChaosSkewsNoClockTwice(t *testing.T) {
	for seed := range int64(30) {
		p := chaos(t, seed)
		p.Faults[0].Count = 100
		p.Faults = append(p.Faults, p.Faults[0], scenario.Fault{Kind: scenario.Skew, Nodes: []string{"owner"}, By: 1})
		skewed := map[string]bool{}
		for _, f := range p.timeline() {
			if f.Kind != scenario.Skew {
				continue
			} else if skewed[f.Nodes[0]] {
				t.Fatalf("seed %d skews %s twice", seed, f.Nodes[0])
			}
			skewed[f.Nodes[0]] = true
		}
	}
}
