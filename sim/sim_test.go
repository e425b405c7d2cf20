package sim

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/surety-store/surety/sim/internal/history"
)

func passes(t *testing.T, name string, o Options) Result {
	t.Helper()
	var story strings.Builder
	o.Story = &story
	r, err := Run(t.Context(), name, o)
	if err != nil || !r.OK {
		t.Fatalf("%v%v\n%s", err, r.Err(), &story)
	}
	return r
}

func TestBondBurnsAtTwoThirdsAndNoSooner(t *testing.T) {
	for providers, want := range map[int]int{3: 2, 4: 3, 7: 5} {
		t.Run(fmt.Sprint(providers, " providers"), func(t *testing.T) {
			r := passes(t, "liar", Options{Nodes: providers + 2, Seed: int64(providers), Set: []string{"duration=1s"}})
			events := r.run.History.Events
			burn := slices.IndexFunc(events, func(e history.Event) bool { return e.Kind == history.Burned })
			reports := slices.DeleteFunc(slices.Clone(events[:max(burn, 0)]), func(e history.Event) bool { return e.Charge != history.BadBytes })
			if len(r.Liars) != 1 || !slices.Equal(r.Burned, r.Liars) || len(reports) != want || r.Wasted == 0 {
				t.Fatalf("want a burn at report %d: %+v\n%+v", want, r, events)
			}
		})
	}
}

// The rest, and more seeds, are for make soak.
func TestScenarios(t *testing.T) {
	for _, name := range []string{"crash", "feed-fork", "partition", "overcharge", "chaos"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if r := passes(t, name, Options{Seed: 1}); len(r.Faults) == 0 || r.Writes == 0 {
				t.Fatalf("%+v", r)
			}
		})
	}
}

// Past what a channel promises, real nodes break the rules, and the run says so.
func TestRunFailsWhenTheChannelDoes(t *testing.T) {
	for name, c := range map[string]struct{ source, broken string }{
		"two thirds frame a member": {`nodes.providers = 3
			fault = [{kind = "frame", nodes = ["provider-2", "provider-3"], to = "member-1"}]`, "no honest bond burns"},
		"a lost provider is never replaced": {`nodes.providers = 2
			patience = "3s"
			fault = [{kind = "destroy", nodes = "provider-2", at = "1s"}]`, "copies are restored"},
		"a fault does nothing": {`nodes.providers = 1
			patience = "3s"
			fault = [{kind = "reassign", for = "1s"}]`, "each fault took effect"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path := filepath.Join(t.TempDir(), "<b>it's.toml")
			if err := os.WriteFile(path, []byte("duration = '1s'\nworkload = {appends = 0, puts = 4}\n"+c.source), 0o600); err != nil {
				t.Fatal(err)
			}
			r, err := Run(t.Context(), path, Options{Seed: 7})
			if err != nil || r.OK || !strings.Contains(r.Err().Error(), c.broken+": ") {
				t.Fatalf("%v, %v", err, r.Err())
			}
			if want := `<b>it'\''s.toml' --seed 7`; !strings.HasSuffix(r.Err().Error(), want) {
				t.Errorf("%v\nshould end in %s", r.Err(), want)
			}
			if page := string(r.Report()); strings.Contains(page, "<b>") || !strings.Contains(page, "broken:</strong> "+c.broken) || strings.Count(page, "<svg") != 4 {
				t.Errorf("the page:\n%s", page)
			}
		})
	}
}

func TestSweep(t *testing.T) {
	path := filepath.Join(t.TempDir(), "quiet.toml")
	if err := os.WriteFile(path, []byte("duration = '0.5s'\nnodes = {providers = 1, members = 1}"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, over := range []string{"links.delay", "links.dealy=1s", "links.delay=0,soon", "seed=1..1000000000", "nodes=1"} {
		if _, err := RunSweep(t.Context(), path, over, 1, Options{}); err == nil {
			t.Errorf("%s was taken", over)
		}
	}
	s, err := RunSweep(t.Context(), path, "links.delay=0,100ms", 2, Options{})
	if err != nil || !s.OK || s.Err() != nil || !strings.HasSuffix(s.Runs[1].Repeat, "--set links.delay=100ms") {
		t.Fatalf("%+v, %v", s, err)
	}
	// A put takes a round trip for its commitment, and another for its bytes.
	if slow := s.Runs[1].Requests["put"].MedianMS; slow < 400 {
		t.Errorf("a put over a slow link took %f ms", slow)
	}
	if text, page := s.Summary(), string(s.Report()); !strings.Contains(text, "█") || !strings.Contains(text, "2 of 2 runs passed") || !strings.Contains(page, "<td>100ms</td>") {
		t.Errorf("%s\n%s", text, page)
	}
}
