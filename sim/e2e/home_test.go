package e2e

import (
	"encoding/json"
	"errors"
	"flag"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

var everyInjury = flag.Bool("every-injury", false, "do each injury to each file of both homes, not a sample")

// injury is what happens to one file.
type injury struct {
	name string
	do   func(path string, size int64) error
}

var injuries = []injury{
	{"deleted", func(path string, _ int64) error { return os.Remove(path) }},
	{"emptied", func(path string, _ int64) error { return cutTo(path, 0) }},
	{"halved", func(path string, size int64) error { return cutTo(path, size/2) }},
}

func cutTo(path string, size int64) error {
	return errors.Join(os.Chmod(path, 0o600), os.Truncate(path, size))
}

// Whatever else is in a home must be repaired.
var (
	// These cannot be made again, so the node may name them and exit.
	irreplaceable = regexp.MustCompile(`^(keys/(phrase|node|validator)|config\.toml|channels/\w+/membership|feeds/(MANIFEST-.*|.*\.(sst|log)))$`)
	// These hold one thing of the user's, which alone is affected.
	feedKey = regexp.MustCompile(`^keys/feeds/`)
	content = regexp.MustCompile(`^(sha1|cid|trees|kachery/mutables)/`)
	// Pebble's own files are all tried in internal/pebbledir.
	database = regexp.MustCompile(`^(index|feeds|channels/\w+/network/dht-1)/(LOCK|OPTIONS|marker|inventory)`)
)

// patient is a node whose home can be put back as it was.
type patient struct {
	*proc.Node
	saved      string
	uri, file  string // a file that it put on the channel
	feed, says string
}

func newPatient(t *testing.T, n *proc.Node, seed int64) *patient {
	p := &patient{Node: n, file: newFile(t, seed, 300_000), says: "1\n2\n"}
	p.uri = strings.TrimSpace(must(t, n, "put", p.file))
	p.feed = result[client.Feed](t, n, "feed", "create", "readings").URI
	appends(t, n, p.feed, p.says, 0)
	return p
}

// copyHome keeps modes and times.
func copyHome(t *testing.T, from, to string) {
	t.Helper()
	ok(t, os.RemoveAll(to))
	if out, err := exec.CommandContext(t.Context(), "cp", "-pR", from, to).CombinedOutput(); err != nil {
		t.Fatalf("cp: %v: %s", err, out)
	}
}

// killAtRest leaves the member with each block that the provider has voted for.
// A lone provider that loses one which no other node has needs `channel recover`.
func killAtRest(t *testing.T, provider, member *proc.Node) {
	eventually(t, "the provider is killed between rounds", func() bool {
		provider.Kill()
		c := result[client.Status](t, member, "status").Channels[0]
		record, err := os.ReadFile(filepath.Join(provider.Home, "channels", c.ID, "last-signed.json"))
		ok(t, err)
		var signed struct {
			Height int64 `json:"height,string"`
		}
		if ok(t, json.Unmarshal(record, &signed)); signed.Height <= c.Height {
			return true
		}
		ok(t, provider.Start(t.Context()))
		eventually(t, "the member catches up", func() bool {
			return result[client.Status](t, member, "status").Channels[0].Height >= signed.Height
		})
		return false
	})
}

func TestEveryFileIsRepairedOrNamed(t *testing.T) {
	owner, joiner := newKacheryLab(t)
	owner.post("/mutable/set", `{"key":"k","value":1}`)
	provider, member := newPatient(t, owner.Node, 1), newPatient(t, joiner.Node, 2)
	for _, p := range []*patient{member, provider} {
		// The restart leaves tables in the databases, and the kill leaves all that a running node has.
		ok(t, errors.Join(p.Stop(), p.Start(t.Context())))
		appends(t, p.Node, p.feed, "3\n", 0)
		p.says += "3\n"
		must(t, p.Node, "put", newFile(t, 3, 100))
	}
	killAtRest(t, provider.Node, member.Node)
	member.Kill()
	for _, p := range []*patient{provider, member} {
		ok(t, os.Remove(filepath.Join(p.Home, "node.log")))
		p.saved = filepath.Join(tempDir(t), "saved")
		copyHome(t, p.Home, p.saved)
	}

	for role, pair := range map[string][2]*patient{"provider": {provider, member}, "member": {member, provider}} {
		p, peer, turn := pair[0], pair[1], 0
		ok(t, fs.WalkDir(os.DirFS(p.saved), ".", func(name string, d fs.DirEntry, err error) error {
			if err != nil || !d.Type().IsRegular() {
				return err
			}
			info, err := d.Info()
			if err != nil {
				return err
			}
			possible := injuries
			if info.Size() == 0 {
				possible = injuries[:1]
			}
			if turn++; !*everyInjury {
				// The sample is one injury to each file of the provider, and to the member's record of its peers.
				if database.MatchString(name) || p == member && !strings.HasSuffix(name, "/addresses") {
					return nil
				}
				possible = possible[turn%len(possible):][:1]
			}
			for _, hurt := range possible {
				t.Run(role+"/"+name+"/"+hurt.name, func(t *testing.T) {
					copyHome(t, peer.saved, peer.Home)
					copyHome(t, p.saved, p.Home)
					ok(t, hurt.do(filepath.Join(p.Home, name), info.Size()))
					p.examine(t, name, peer)
				})
			}
			return nil
		}))
	}
}

// examine starts the node, whose file of that name is hurt.
func (p *patient) examine(t *testing.T, name string, peer *patient) {
	defer func() {
		if p.Kill(); t.Failed() {
			t.Log(p.Log())
		}
	}()
	if err := p.Start(t.Context()); err != nil {
		want := 6
		if name == "config.toml" {
			want = 2 // a cut is like any mistake in typing
		}
		_, message, _ := strings.Cut(p.Log(), "surety: ")
		exit, _ := errors.AsType[*exec.ExitError](err)
		named := strings.Contains(message, filepath.Dir(filepath.Join(p.Home, name))) &&
			strings.Contains(message, strings.TrimSuffix(filepath.Base(name), ".sst"))
		wayBack := want == 2 || strings.Count(message, "\n") > 1
		if !irreplaceable.MatchString(name) || exit == nil || exit.ExitCode() != want || !named || !wayBack {
			t.Fatal(err)
		}
		return
	}
	ok(t, peer.Start(t.Context()))
	defer peer.Kill()
	if s := result[client.Status](t, p.Node, "status"); s.Node != p.ID || len(s.Channels) != 1 {
		t.Fatalf("the node is not the one it was: %+v", s)
	}
	// A put takes the index, the ledger and the network. It is exit 4 while the ledger is being copied.
	file := newFile(t, 4, 100)
	eventually(t, "a put works", func() bool {
		o := p.Run(t.Context(), nil, "put", file)
		if o.Code != 0 && o.Code != 4 {
			t.Fatalf("put: exit %d: %s", o.Code, o.Stderr)
		}
		return o.Code == 0
	})
	readsFeed(t, p.Node, p.says, p.feed, "--timeout", "1m")
	if !content.MatchString(name) {
		getsBack(t, p.Node, p.uri, p.file)
	}
	if feedKey.MatchString(name) {
		if o := p.Run(t.Context(), strings.NewReader("4\n"), "feed", "append", p.feed); o.Code != 0 && !strings.Contains(p.Log(), name) {
			t.Errorf("the key is neither recovered nor named: %s", o.Stderr)
		}
	}
}

func TestRunningNodeStaysToBeFound(t *testing.T) {
	n := newNode(t)
	for _, name := range []string{"api.url", "api.token", "ballast"} {
		path := filepath.Join(n.Home, name)
		ok(t, os.Remove(path))
		eventually(t, name+" is back", func() bool {
			info, err := os.Stat(path)
			return err == nil && info.Size() > 0
		})
		if !result[client.Status](t, n, "status", "--timeout", "1m").Running {
			t.Fatalf("after losing %s, the node is not found", name)
		}
	}
}

func TestInitKeepsAHomeThatLostItsVersion(t *testing.T) {
	n := newHome(t)
	ok(t, os.Remove(filepath.Join(n.Home, "version")))
	fails(t, n, 2, "home already", "init")
	if s := result[client.Status](t, n, "status"); s.Node != n.ID {
		t.Errorf("the node is now %s, not %s", s.Node, n.ID)
	}
}
