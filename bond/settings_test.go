package bond

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

func TestDefaultSettings(t *testing.T) {
	s := DefaultSettings()
	equal(t, "values", s.Values(), map[string]string{
		"min-bond": "1000000", "distributor-bond": "10000000000", "provider-bond": "1000000000000", "bandwidth-rate": "1", "download-cap": "10000000000000",
		"invite-credit": "1000000000000000", "report-window": "24h", "unbond-period": "14d", "offline-grace": "24h",
		"public-reads": "false", "replicas": "3", "cache-size": "10GiB",
		"upload-expiry": "24h", "audit-interval": "auto", "keep-blocks": "10000",
	})
	for k, v := range s.Values() {
		equal(t, k, must(s.With(k, v)), s)
	}
}

func TestSettingsAsTyped(t *testing.T) {
	for key, values := range map[string]map[string]string{
		"min-bond": {
			"0": "0", " 42\n": "42", "010": "10", "1_000": "1000", "1,000": "1000", "12 345 678": "12345678",
			"1E6": "1000000", "2.5e3": "2500", "1e+18": "1000000000000000000",
		},
		"offline-grace": {
			"7d": "7d", " 7 Days ": "7d", "2w": "14d", "1.5h": "1h30m", "1h 30m": "1h30m", "1 hour, 10 mins": "1h10m",
			"90S": "1m30s", "24h0m0s": "24h", "1500ms": "1.5s", ".5d": "12h", "10m": "10m", "010s": "10s", "1.0009s": "1s",
		},
		"public-reads": {"TRUE": "true", "yes": "true", "on": "true", "0": "false", "No": "false"},
		"replicas":     {"1": "1", "150": "150"},
	} {
		for typed, want := range values {
			for _, spelling := range []string{key, " " + strings.ToUpper(key), strings.ReplaceAll(key, "-", "_")} {
				equal(t, typed, must(DefaultSettings().With(spelling, typed)).Values()[key], want)
				equal(t, typed, must(DefaultSettings().With(spelling, " "+typed+"\n")).Values()[key], want)
			}
		}
	}
}

func TestSettingsRefused(t *testing.T) {
	for _, c := range [][3]string{
		{"colour", "red", "min-bond, provider-bond"},
		{"min-bond", "", "no amount"},
		{"min-bond", "-1", "no amount"},
		{"min-bond", "1,5", "no amount"},
		{"min-bond", "1.000", "no amount"},
		{"min-bond", "1.25e1", "no amount"},
		{"min-bond", "0x10", "no amount"},
		{"min-bond", "1e999999999", "no amount"},
		{"min-bond", "18446744073709551616", "too large"},
		{"min-bond", "1000000000000000001", "must be from 0 to"},
		{"provider-bond", "0", "must be from 1 to"},
		{"offline-grace", "10", "no duration"},
		{"offline-grace", "-1h", "no duration"},
		{"offline-grace", "1,5h", "no duration"},
		{"offline-grace", "3 months", "no duration"},
		{"offline-grace", "0", "from 1s to 3650d"},
		{"offline-grace", "3651d", "from 1s to 3650d"},
		{"offline-grace", "99999999w", "too long"},
		{"report-window", "14d", "must be longer"},
		{"unbond-period", "24h", "must be longer"},
		{"public-reads", "maybe", "neither"},
		{"replicas", "0", "from 1 to 150"},
		{"replicas", "151", "from 1 to 150"},
		{"replicas", "2.5", "whole number"},
	} {
		s, err := DefaultSettings().With(c[0], c[1])
		wantFault(t, err, fault.Invalid, c[2])
		equal(t, "settings", s, DefaultSettings())
	}
}

func TestAuditEvery(t *testing.T) {
	for _, c := range []struct {
		grace, interval string
		want            time.Duration
	}{{"12h", " Auto", 5 * time.Minute}, {"7d", "auto", 10 * time.Minute}, {"5s", "auto", time.Second}, {"5s", "1h", time.Hour}} {
		s := must(must(DefaultSettings().With("offline-grace", c.grace)).With("audit-interval", c.interval))
		equal(t, "interval", s.AuditEvery(), c.want)
		equal(t, "by way of its text", must(s.With("audit-interval", s.Values()["audit-interval"])), s)
	}
}

func TestSet(t *testing.T) {
	w := newWorld(t, 1)
	equal(t, "events", kinds(w.do(w.owner, Set{"Public-Reads", "yes"})), []EventKind{SettingsChanged})
	equal(t, "public reads", must(w.Channel()).Settings.PublicReads, true)
	w.idle(w.owner, Set{"public-reads", "true"})
}

func TestGenesis(t *testing.T) {
	w, g := newWorld(t, 1), testGenesis()
	equal(t, "channel", must(w.Channel()), Channel{Version: Version, ID: g.ID(), Name: "labs", Owner: g.Owner, Settings: g.Settings, Issued: 1e14, Senior: g.Owner})
	equal(t, "members", must(w.Members()), []Member{{
		Account: g.Owner, Node: g.Node, Validator: g.Validator, Role: RoleProvider, State: StateActive,
		Credit: 99e12, Bond: 1e12, Ready: true, Addrs: g.Addrs, Bag: 4, Served: true, Cap: 1e13, Entries: 2,
	}})
	equal(t, "bag", must(w.Bag(4)), Bag{ID: 4, Kind: MemberBag, Name: "default", Owner: g.Owner, Buckets: []BucketID{1}, Holders: nodes(w.owner), Copies: 3})
	wantFault(t, Init(w.store, g), fault.Invalid, "already")

	var back Genesis
	wantFault(t, json.Unmarshal(must(json.Marshal(g)), &back), fault.None, "")
	equal(t, "ID by way of JSON", back.ID(), g.ID())
}

func TestGenesisValidate(t *testing.T) {
	for name, want := range map[string]fault.Kind{
		"a.B_c-9": fault.None, "研究室": fault.None, "हिन्दी": fault.None, strings.Repeat("é", 64): fault.None,
		"": fault.Invalid, "a b": fault.Invalid, "a/b": fault.Invalid, "a\n": fault.Invalid, "\xff": fault.Invalid,
		strings.Repeat("a", 65): fault.Invalid,
	} {
		g := testGenesis()
		g.Name = name
		wantFault(t, g.Validate(), want, "cannot name")
	}
	for text, spoil := range map[string]func(*Genesis){
		"version 2":      func(g *Genesis) { g.Version = 2 },
		"founding time":  func(g *Genesis) { g.Time = 0 },
		"Ed25519":        func(g *Genesis) { g.Node = "" },
		"no multiaddr":   func(g *Genesis) { g.Addrs = []string{"localhost:1"} },
		"replicas":       func(g *Genesis) { g.Settings.Replicas = 0 },
		"does not cover": func(g *Genesis) { g.Settings.InviteCredit = 1 },
	} {
		g, store := testGenesis(), newMemory()
		spoil(&g)
		wantFault(t, Init(store, g), fault.Invalid, text)
		equal(t, "records", len(store.data), 0)
	}
}

func TestParseAccount(t *testing.T) {
	a := newActor("ada").account
	equal(t, "account", must(ParseAccount(" "+strings.ToUpper(a.String())+"\n")), a)
	for _, s := range []string{"", "zz", a.String()[2:], a.String() + "00"} {
		_, err := ParseAccount(s)
		wantFault(t, err, fault.Invalid, "64 hex digits")
	}
}
