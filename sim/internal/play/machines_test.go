package play

import (
	"context"
	"strings"
	"testing"

	"github.com/surety-store/surety/sim/internal/cluster"
	"github.com/surety-store/surety/sim/internal/history"
	"github.com/surety-store/surety/sim/internal/link"
	"github.com/surety-store/surety/sim/internal/scenario"
)

// alone returns a fault on one running node, which is in no channel.
func alone(t *testing.T) *act {
	p := &play{Scenario: &scenario.Scenario{Members: 1}, show: t.Context(), roles: map[*cluster.Node]*role{}}
	p.cluster = &cluster.Cluster{Dir: t.TempDir(), Links: link.New(1)}
	t.Cleanup(func() { _ = p.cluster.Close() })
	n, err := p.cluster.Add(t.Context(), "member-1")
	if err != nil {
		t.Fatal(err)
	}
	return &act{play: p, node: n, random: p.random("test")}
}

func TestOutagesShowWhatWasSeen(t *testing.T) {
	a := alone(t)
	for _, kind := range []scenario.Kind{scenario.Stop, scenario.Crash, scenario.Destroy} {
		begun := make(chan struct{})
		go func() {
			_ = a.attempt(t.Context(), new(history.Op), a.node, func(ctx context.Context, _ *cluster.Life) error {
				close(begun)
				<-ctx.Done()
				return ctx.Err()
			})
		}()
		<-begun
		effect, err := byNode[kind](a, t.Context())
		if err != nil || len(a.history.End.Failed) > 0 || !strings.HasSuffix(effect, "; 1 request was cut off, and its port refused connections") {
			t.Fatalf("%s: %q, %v, %q", kind, effect, err, a.history.End.Failed)
		}
	}
}

func TestOutageThatLeavesTheNodeRunningHasNoEffect(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := alone(t).away(ctx, func() error { cancel(); return nil }, "stopped")
	if err == nil || !strings.Contains(err.Error(), "does not refuse") {
		t.Fatal(err)
	}
}

func TestProbesAreMarked(t *testing.T) {
	a := alone(t)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _ = a.probe(ctx); len(a.history.Ops) != 1 || !a.history.Ops[0].Probe {
		t.Fatalf("%+v", a.history.Ops)
	}
}
