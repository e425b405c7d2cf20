package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

// siteSaying writes a folder with two pages that have these words.
func siteSaying(t *testing.T, words string) string {
	t.Helper()
	dir := t.TempDir()
	for _, name := range []string{"index.html", "über uns.html"} {
		ok(t, os.WriteFile(filepath.Join(dir, name), []byte(name+": "+words), 0o600))
	}
	return dir
}

func wantURLs(t *testing.T, n *proc.Node, what string, want ...string) {
	t.Helper()
	if got := result[client.Whereabouts](t, n, "locate", what).URLs; !slices.Equal(got, want) {
		t.Errorf("locate %s: got %q, want %q", what, got, want)
	}
}

func TestNamesAndDistributors(t *testing.T) {
	p, m := newChannel(t, 1, 1)
	owner, author, edge := p[0], m[0], newNode(t)
	ok(t, owner.Admit(t.Context(), edge, "distributor"))
	const url = "https://cdn.example.org"

	must(t, owner, "distribution", "family", "create", "europe")
	must(t, owner, "distribution", "bucket", "create", "europe")
	must(t, owner, "distribution", "policy", "service", "europe=1")
	fails(t, owner, 5, "only a distributor", "distribution", "invite", "1", author.ID)
	must(t, owner, "distribution", "invite", "1", edge.ID)
	must(t, edge, "distribution", "accept", "1")

	first := result[client.Publication](t, author, "publish", siteSaying(t, "first"), "Docs://v 1/")
	if want := (client.Address{Service: "docs", Path: "v 1", Route: "/service/docs/v%201"}); first.Address != want || len(first.Holders) != 1 {
		t.Fatalf("published %+v, want %+v with a holder", first, want)
	}
	fails(t, owner, 5, "belongs to account", "publish", siteSaying(t, "other"), "docs")
	fails(t, owner, 0, "no distributor serves it", "locate", first.URI)
	fails(t, edge, 2, "no URL", "distribution", "live", "--url", url+"/?next=x")
	must(t, edge, "distribution", "live", "--url", "HTTPS://CDN.example.org/")

	wantURLs(t, owner, "docs:/v 1/über uns.html", url+"/service/docs/v%201/%C3%BCber%20uns.html")
	wantURLs(t, edge, first.URI+"/index.html", url+"/ipfs/"+first.CID+"/index.html")
	inner := result[client.File](t, edge, "stat", first.URI+"/index.html")
	wantURLs(t, edge, inner.CID, url+"/ipfs/"+inner.CID)
	must(t, edge, "get", inner.CID)
	wantURLs(t, edge, inner.CID, url+"/ipfs/"+inner.CID)
	for _, unknown := range []string{"docs:/v 2", "docs:/v 1/absent.html", "blog:/", strings.Repeat("1", 40)} {
		fails(t, edge, 3, "", "locate", unknown)
		fails(t, owner, 3, "", "locate", unknown)
	}

	file := result[client.File](t, author, "put", newFile(t, 1, 1000))
	wantURLs(t, owner, file.URI)
	must(t, owner, "distribution", "policy", "member", "europe")
	must(t, owner, "distribution", "apply")
	wantURLs(t, owner, file.URI, url+"/sha1/"+file.SHA1+"/data.bin")
	must(t, edge, "distribution", "serve", "--none")
	wantURLs(t, owner, file.URI)
	must(t, edge, "distribution", "serve", "1")

	must(t, author, "publish", siteSaying(t, "built"), "docs:/build")
	fails(t, author, 0, "the old version stays", "publish", t.TempDir(), "docs:/build")
	must(t, author, "unpublish", "docs:/build")

	// A version stays while another service shows it, and otherwise leaves with its name.
	must(t, author, "publish", first.URI, "archive")
	fails(t, author, 0, "archive:/ points to it", "publish", siteSaying(t, "second"), "docs:/v 1")
	second := result[[]client.Name](t, owner, "names", "docs")[0]
	fails(t, author, 0, "has left the channel", "unpublish", "docs:/v 1")
	eventually(t, "the second version is gone", func() bool { return author.Run(t.Context(), nil, "stat", second.URI).Code == 3 })
	must(t, author, "rm", first.URI)
	if names := result[[]client.Name](t, owner, "names"); len(names) != 1 || names[0].Service != "archive" || !names[0].Dangling {
		t.Errorf("got names %+v, want only archive:/, dangling", names)
	}
	fails(t, owner, 3, "has left the channel", "locate", "archive:/")

	must(t, edge, "bond", "withdraw")
	wantURLs(t, owner, file.URI)
	fails(t, owner, 5, "take them away first", "distribution", "bucket", "delete", "1")
	must(t, owner, "distribution", "unassign", "1", "--all")
	must(t, owner, "distribution", "bucket", "delete", "1")
	must(t, owner, "distribution", "family", "delete", "europe")
}
