package gateway

import (
	"crypto/ed25519"
	"mime"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/surety-store/surety/bond"
)

func TestHostsOfServices(t *testing.T) {
	for host, want := range map[string]string{
		"docs.localhost:8080":        "/service/docs/sha1/x",
		"Docs.Sites.Example.org.":    "/service/docs/sha1/x",
		"sites.example.org":          "/sha1/x",
		"a.b.sites.example.org":      "/sha1/x",
		"docs.sites.example.org.net": "/sha1/x",
		"localhost:8080":             "/sha1/x",
		"127.0.0.1:8080":             "/sha1/x",
		"[::1]:8080":                 "/sha1/x",
	} {
		if r, err := parseRoute(host, "//sha1/x/", "sites.example.org"); err != nil || r.path() != want || r.own() != "/sha1/x" {
			t.Errorf("%s: %s, %v", host, r.path(), err)
		}
	}
}

// Links outlive upgrades.
func TestLinkKeepsItsFormat(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	got := Link(key, bond.ChannelID{1}, time.Unix(1800000000, 0), "/service/docs/")
	if want := "/link/ATtqJ7zOtqQtYqOo0CpvDXNlMhV3HeJDpjrASKGLWdopAAAAAGtJ0gAAAuLmsFuO01UkVMIC7GNvPI2xGs89lf0Zsvis881R0O_tWmj89sHkf92q7F11W0DhPNa_tmQUyubMeaQeCpTkpQU/service/docs/"; got != want {
		t.Errorf("got %s", got)
	}
}

func FuzzRoute(f *testing.F) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	f.Add("localhost", Link(key, bond.ChannelID{}, time.Unix(1, 0), "/ipfs/bafkqaaa/x"))
	f.Add("a.localhost", "//evil.example/\\%2f?/")
	f.Fuzz(func(t *testing.T, host, path string) {
		r, err := parseRoute(host, path, "")
		if err != nil {
			return
		}
		if p, body, _, ok := parseLink(r.link); ok && !strings.HasPrefix(strings.NewReplacer("\r", "", "\n", "").Replace(r.link), linkText.EncodeToString(body[:42])) {
			t.Fatalf("%q reads as %v", r.link, p)
		}
		// A redirect stays on this host, and means what was asked.
		to, err := url.Parse(r.own() + "/")
		if err != nil || to.Host != "" || to.RawQuery != "" {
			t.Fatalf("%q leads to %v: %v", path, to, err)
		}
		if again, err := parseRoute(host, to.Path, ""); err != nil || !slices.Equal(again.segments, r.segments) {
			t.Fatalf("%q became %q: %v", r.segments, again.segments, err)
		}
	})
}

func FuzzDisposition(f *testing.F) {
	f.Add("a\"; x=\"y\r\nSet-Cookie: z\\ é%41/\xff.txt")
	f.Fuzz(func(t *testing.T, name string) {
		header := disposition("inline", name)
		how, params, err := mime.ParseMediaType(header)
		if err != nil || how != "inline" || len(params) > 1 || params["filename"] != strings.ToValidUTF8(name, "_") ||
			strings.ContainsFunc(header, func(r rune) bool { return r < ' ' || r > '~' }) {
			t.Fatalf("%q reads as %q: %v", header, params, err)
		}
	})
}
