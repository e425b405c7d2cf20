package history

import (
	"slices"
	"strings"
	"testing"
	"time"
)

const s = time.Second

// Places in good's operations.
const (
	putA = iota
	getA
	append1
	read1
	append2
	read2
	lastA
	lastFeed
	refusedPut
	removedPut
)

func good() *History {
	ledger := func(node string) Ledger { return Ledger{node, 9, "nine", 100, 30, 70} }
	return &History{
		Ops: []Op{
			{Verb: Put, Subject: "a", End: s},
			{Verb: Get, Subject: "a", Start: s, End: 2 * s},
			{Verb: Append, Subject: "log", Value: "1", Next: 1, End: s},
			{Verb: Read, Subject: "log", Entries: []string{"1"}, Start: 2 * s, End: 3 * s},
			{Verb: Append, Subject: "log", Value: "2", Next: 2, Start: 4 * s, End: 8 * s},
			{Verb: Read, Subject: "log", Entries: []string{"1", "2"}, Start: 5 * s, End: 6 * s},
			{Verb: Get, Subject: "a", Final: true, Start: 9 * s, End: 9 * s},
			{Verb: Read, Subject: "log", Entries: []string{"1", "2"}, Final: true, Start: 9 * s, End: 10 * s},
			{Verb: Put, Subject: "refused", Err: "no"},
			{Verb: Put, Subject: "removed"},
			{Verb: Remove, Subject: "removed", Err: "it may still take effect"},
			{Verb: Append, Subject: "log", Value: "3", Err: "never seen"},
			{Verb: Read, Subject: "log", Entries: []string{"1"}, Stale: true, Start: 9 * s, End: 10 * s},
		},
		Faults: []Fault{{Kind: "lie", Effect: "it lied"}},
		Lies: []Lie{
			{Node: "liar", Victims: 2, Providers: 3, Wasted: []Waste{{"m", MostWaste}}},
			{Node: "sly", Victims: 3, Providers: 5, Wasted: []Waste{{"m", 1}}},
		},
		Ledgers: []Ledger{{"p", 3, "three", 100, 0, 100}, {"q", 3, "three", 100, 0, 100}},
		End:     End{Ledgers: []Ledger{ledger("p"), ledger("q")}, Burned: []string{"liar"}, Granted: 100, Copies: []Copies{{"a", 3, 3}}},
	}
}

func broken(h *History) (rules []string) {
	for _, v := range h.Check() {
		if len(v.Broken) > 0 {
			rules = append(rules, v.Rule)
		}
	}
	return rules
}

func TestEachRuleCanBreak(t *testing.T) {
	if got := broken(good()); got != nil {
		t.Fatalf("a good history breaks %q", got)
	}
	add := func(op Op) func(*History) { return func(h *History) { h.Ops = append(h.Ops, op) } }
	tried := map[string]bool{}
	for name, c := range map[string]struct {
		rule  string
		spoil func(*History)
	}{
		"file unreadable":      {"lost", func(h *History) { h.Ops[lastA].Err = "gone" }},
		"file not read back":   {"lost", func(h *History) { h.Ops[lastA].Final = false }},
		"feed unreadable":      {"lost", func(h *History) { h.Ops[lastFeed].Entries, h.Ops[lastFeed].Err = nil, "gone" }},
		"wrong get":            {"wrong byte", func(h *History) { h.Ops[getA].Wrong = true }},
		"wrong before failing": {"wrong byte", add(Op{Verb: Get, Subject: "bait", Wrong: true, Err: "corrupt"})},
		"bystander burned":     {"honest", func(h *History) { h.End.Burned = append(h.End.Burned, "p") }},
		"burned before lying":  {"honest", func(h *History) { h.Lies[0].Wasted = nil }},
		"liar spared":          {"two thirds", func(h *History) { h.End.Burned = nil }},
		"one more victim":      {"two thirds", func(h *History) { h.Lies[1].Victims++ }},
		"one more byte":        {"wastes", func(h *History) { h.Lies[0].Wasted[0].Bytes++ }},
		"credit minted":        {"credit", func(h *History) { h.Ledgers[1].Held++ }},
		"credit vanished":      {"credit", func(h *History) { h.End.Ledgers[0].Burned-- }},
		"credit not granted":   {"credit", func(h *History) { h.End.Granted-- }},
		"stale read":           {"linearizable", func(h *History) { h.Ops[read1].Entries = nil }},
		"read from the future": {"linearizable", func(h *History) { h.Ops[read1].Entries = []string{"1", "2"} }},
		"new, then old":        {"linearizable", add(Op{Verb: Read, Subject: "log", Entries: []string{"1"}, Start: 7 * s, End: 8 * s})},
		"reordered":            {"linearizable", func(h *History) { h.Ops[read2].Entries = []string{"2", "1"} }},
		"invented entry":       {"linearizable", add(Op{Verb: Read, Subject: "log", Entries: []string{"x"}, Stale: true})},
		"entry twice":          {"linearizable", add(Op{Verb: Read, Subject: "log", Entries: []string{"1", "2", "2"}, Start: 11 * s, End: 12 * s})},
		"fork in the past":     {"agree", func(h *History) { h.Ledgers[1].Hash = "other" }},
		"node left behind":     {"agree", func(h *History) { h.End.Ledgers[1].Height-- }},
		"no ledger":            {"agree", func(h *History) { h.End.Ledgers = nil }},
		"a copy short":         {"copies", func(h *History) { h.End.Copies[0].Whole-- }},
		"copies not counted":   {"copies", func(h *History) { h.End.Copies = nil }},
		"node failed":          {"no node", func(h *History) { h.End.Failed = []string{"p failed"} }},
		"idle fault":           {"effect", func(h *History) { h.Faults[0].Effect = "" }},
		"breach":               {"defence", func(h *History) { h.Faults[0].Breach = "taken" }},
		"put refused":          {"held up", func(h *History) { h.PutWithin = s }},
		"put late":             {"held up", func(h *History) { h.PutWithin, h.Ops = s-1, h.Ops[:lastFeed+1] }},
		"only probes went in":  {"were acknowledged", func(h *History) { h.Ops[putA].Probe, h.Ops[removedPut].Probe = true, true }},
		"probe lost":           {"lost", func(h *History) { h.Ops[putA].Probe, h.Ops[lastA].Err = true, "gone" }},
		"probe refused":        {"held up", func(h *History) { h.PutWithin, h.Ops[refusedPut].Probe = s, true }},
		"no write tried":       {"were acknowledged", func(h *History) { h.Ops = nil }},
		"no append went in":    {"were acknowledged", func(h *History) { h.Ops[append1].Err, h.Ops[append2].Err = "no", "no" }},
	} {
		h := good()
		c.spoil(h)
		if got := broken(h); len(got) != 1 || !strings.Contains(got[0], c.rule) {
			t.Errorf("%s: broke %q, want only the rule with %q", name, got, c.rule)
		} else {
			tried[got[0]] = true
		}
	}
	for _, rule := range rules {
		if !tried[rule.name] {
			t.Errorf("nothing breaks %q", rule.name)
		}
	}
}

func TestOverwrittenEntryIsLost(t *testing.T) {
	h := good()
	h.Ops[append2].Next = 1
	if got := broken(h); len(h.Lost()) != 1 || !slices.Contains(got, "feeds are linearizable") {
		t.Fatalf("lost %q, broke %q", h.Lost(), got)
	}
}
