package scenario

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/surety-store/surety/internal/fault"
)

const sample = `summary = "a test"
duration = "20s"

[nodes]
providers = 7
extras = ["liar"]

[settings]
offline-grace = "5s"

[links]
delay = "20ms"
bandwidth = "80Mbit/s"

[[link]]
nodes = ["member-1"]
loss = "1%"

[[fault]]
at = "1s"
kind = "lie"
nodes = ["liar"]
size = "1 MiB"
`

func load(source string) (*Scenario, error) {
	s, err := Parse("x.toml", []byte(source))
	if err != nil {
		return nil, err
	}
	return s, s.Check()
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	want, err := load(sample)
	if err != nil {
		t.Fatal(err)
	}
	if f := want.Faults[0]; want.Providers != 7 || want.Links[0].Quality != (Quality{20 * time.Millisecond, 10e6, 0}) || want.Links[1].Loss != 0.01 ||
		f.Kind != Lie || f.At != time.Second || f.Size != 1<<20 || want.Settings[0] != (Setting{"offline-grace", "5s"}) {
		t.Fatalf("%+v", want)
	}
	wide := "\xff\xfe"
	for _, unit := range utf16.Encode([]rune(sample)) {
		wide += string([]byte{byte(unit), byte(unit >> 8)})
	}
	summary, rest, _ := strings.Cut(sample, "\n")
	for name, source := range map[string]string{
		"mark": "\ufeff" + sample, "CRLF": strings.ReplaceAll(sample, "\n", "\r\n"), "UTF-16": wide,
		"spaces":   strings.NewReplacer("\n", "  \n\t", `= "`, `= " `).Replace(sample),
		"capitals": summary + "\n" + strings.Replace(strings.ToUpper(rest), "5S", "5s", 1),
	} {
		if got, err := load(source); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
}

func TestInlineTables(t *testing.T) {
	s, err := load(`nodes = {providers = 5}` + "\nlinks.loss = 0.1\n" + `fault = [{kind = "join"}, {kind = "crash", nodes = "owner, member-1", for = "1s"}]`)
	if err != nil || s.Providers != 5 || s.Links[0].Loss != 0.1 || len(s.Faults) != 2 || !slices.Equal(s.Pick(s.Faults[1].Nodes), []string{"provider-1", "member-1"}) {
		t.Fatalf("%+v, %v", s, err)
	}
}

func TestBadFilesNameTheLineAndTheNearest(t *testing.T) {
	for _, c := range []struct{ from, to, want string }{
		{"duration", "duraton", `line 2: unknown key "duraton"; the nearest is "duration"`},
		{"duration", "providers", `line 2: unknown key "providers"; the nearest is "nodes.providers"`},
		{"[nodes]", "[node]", `line 4: unknown table "node"; the nearest is "nodes"`},
		{"[nodes]", "[[nodes]]", `line 4: write [nodes], once`},
		{"= 7", "= 7000", `line 5: providers: give a whole number from 1 to 200`},
		{"= 7", "= -1", `line 5: providers`},
		{"= 7", "= [7, 8]", `line 5: providers: give one value`},
		{"= 7", "= [[7]]", `line 5: no key takes a list of lists`},
		{"= 7", "= 7\nproviders = 8", `line 6`},
		{`["liar"]` + "\n\n", `["../x"]` + "\n\n", `line 6: extras: "../x" must be a new name`},
		{`["liar"]` + "\n\n", `["a b"]` + "\n\n", `line 6: extras: "a b"`},
		{"= 7", "= 200", `line 5: 203 nodes are over`},
		{"[links]", "[workload]\nmin-size = '4MiB'\n[links]", `line 12: min-size, 4MiB, is over max-size`},
		{"[links]", "[workload]\nmax-size = 100\n[links]", `line 12: min-size, 1KiB, is over max-size`},
		{"[links]", "[workload]\nduration = '1s'\n[links]", `line 12: unknown key "duration"; the nearest is "duration", which goes at the top`},
		{"offline-grace", "puts", `line 9: unknown key "puts"; the nearest is "workload.puts", which goes under [workload]`},
		{"delay", "replicas", `line 12: unknown key "replicas"; the nearest is "settings.replicas"`},
		{"delay", "kind", `which goes under a [[fault]]`},
		{"[nodes]", "patience = '0s'\n[nodes]", `line 4: with no patience`},
		{"[nodes]", "Duration = '9s'\n[nodes]", `line 4: duration is given twice, first at x.toml, line 2`},
		{"size =", "AT = '2s'\nsize =", `line 23: fault.1.at is given twice`},
		{"offline-grace", "ofline-grace", `line 9: unknown setting "ofline-grace"; the nearest is "offline-grace"`},
		{`"5s"`, `"soon"`, `line 9: set offline-grace`},
		{"delay", "dealy", `line 12: unknown key "dealy"; the nearest is "delay"`},
		{`"20ms"`, `20`, `line 12: delay: "20" is no duration`},
		{`"20ms"`, `20ms`, `line 12: `},
		{"member-1", "membr-1", `line 16: there is no node or group "membr-1" with 7 providers and 2 members; the nearest is "member-1"`},
		{`"1%"`, `nan`, `line 17: loss: give a share`},
		{"[[fault]]", "[[faults]]", `line 19: unknown table "faults"; the nearest is "fault"`},
		{`"1s"`, `"1m"`, `line 20: at 1m0s the workload of 20s is over`},
		{`"lie"`, `"crsh"`, `line 21: kind: "crsh" is unknown; the nearest is "crash"`},
		{`"lie"`, `"destroy"`, `line 23: for the kind destroy, unknown key "size"`},
		{`kind = "lie"`, ``, `line 19: a fault needs a kind`},
		{`nodes = ["liar"]`, ``, `line 19: a fault of the kind lie needs the key "nodes"`},
		{`"lie"` + "\nnodes = [\"liar\"]", `"unbonded"` + "\nnodes = [\"owner\"]", `line 22: the kind unbonded is only for the extras`},
		{"[links]", "[workload]\nputs = 0\nappends = 0\n[links]", "no writes"},
		{"a test", strings.Repeat("x", maxFileSize), "limit of a scenario"},
		{"= 7", "= " + strings.Repeat("[", 100_000), "line 5"},
	} {
		_, err := load(strings.Replace(sample, c.from, c.to, 1))
		if !errors.Is(err, fault.Invalid) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.40q for %q: %.300v, want %s", c.to, c.from, err, c.want)
		}
	}
}

func TestFaultsThatCannotWorkAreRefused(t *testing.T) {
	skew := func(at, nodes, by string) string {
		return fmt.Sprintf("{kind = 'skew', at = %q, nodes = %q, by = %q},\n", at, nodes, by)
	}
	for _, c := range []struct{ faults, want string }{
		{`{kind = "degrade", nodes = "owner", for = "1s"}`, "line 3: a degrade needs"},
		{`{kind = "degrade", nodes = "owner", for = "1s", loss = 0}`, "line 3: a degrade needs"},
		{`{kind = "degrade", nodes = "owner", for = "1s", loss = 0.1}`, ""},
		{`{kind = "flood", nodes = "x", for = "1s", rate = 0}`, "line 3: a flood needs"},
		{`{kind = "frame", nodes = "providers", to = "owner"}`, "line 3: provider-1 cannot accuse itself"},
		{skew("1s", "owner", "0s"), "line 3: a skew by 0"},
		{skew("1s", "owner", "-20m") + skew("2s", "providers", "-6m"), "line 4: the skews of provider-1 add up to -26m"},
		{skew("3s", "owner", "-20m") + skew("1s", "owner", "20m") + skew("2s", "owner", "20m"), "line 5: the skews"},
		{skew("1s", "owner", "20m") + skew("3s", "owner", "20m") + skew("2s", "owner", "-20m"), ""},
	} {
		_, err := load("nodes.extras = 'x'\nfault = [\n" + c.faults + "]")
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: %v, want %q", c.faults, err, c.want)
		}
	}
}

func TestBandwidthTellsBitsFromBytes(t *testing.T) {
	const refused = -1
	for typed, want := range map[string]int64{
		"10MBps": 10e6, "10MB/s": 10e6, "10 MB": 10e6, "1MiBps": 1 << 20, "1kB/s": 1000, "1_000": 1000, "None": 0,
		"80Mbps": 10e6, "80mbps": 10e6, "80Mb/s": 10e6, "80 MBit/s": 10e6, "1bit": 1,
		"10MBPS": refused, "10mb/s": refused, "fast": refused, "1\n2": refused,
	} {
		var got int64
		if speed(&got)([]string{typed}) != nil {
			got = refused
		}
		if got != want {
			t.Errorf("%q is %d bytes a second, want %d", typed, got, want)
		}
	}
}

func TestGroupsStayUnderTheirShare(t *testing.T) {
	for n := 1; n <= 30; n++ {
		s := &Scenario{Providers: n}
		third, most := len(s.Pick([]string{"under-a-third"})), len(s.Pick([]string{"under-two-thirds"}))
		if 3*third >= n || 3*(third+1) < n || 3*most >= 2*n || 3*(most+1) < 2*n {
			t.Errorf("of %d providers: %d and %d", n, third, most)
		}
	}
}

func TestBuiltInScenariosFitAnySize(t *testing.T) {
	for _, name := range Builtin() {
		for _, nodes := range []int{0, 12, 50} {
			_, source, _ := Source(name)
			s, err := Parse(name, source)
			if err == nil && nodes > 0 {
				err = s.Resize(nodes)
			}
			if err != nil || s.Check() != nil || s.Summary == "" || nodes > 0 && len(s.Names()) != nodes {
				t.Errorf("%s on %d nodes: %v, %+v", name, nodes, err, s)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	for _, name := range Builtin() {
		_, source, _ := Source(name)
		f.Add(source)
	}
	f.Fuzz(func(t *testing.T, source []byte) {
		if _, err := load(string(source)); err != nil && !errors.Is(err, fault.Invalid) {
			t.Fatalf("an error of another kind: %v", err)
		}
	})
}
