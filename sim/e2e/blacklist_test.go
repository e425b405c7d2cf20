package e2e

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/surety-store/surety/client"
)

func TestBlacklists(t *testing.T) {
	t.Parallel()
	const forbidden = http.StatusUnavailableForLegalReasons
	providers, d := newDistributor(t, 1)
	p := providers[0]
	site := folderOf(t, "bad.txt", "contraband", "good.txt", "fine", "sub/deep.txt", "deep")
	tree, file := result[client.File](t, p, "put", site), result[client.File](t, p, "put", newFile(t, 1, 24*mib))
	bad := result[client.File](t, d.Node, "put", "--local", filepath.Join(site, "bad.txt"))
	must(t, d.Node, "rm", bad.URI)
	must(t, p, "publish", site, "site:/")
	top := d.url + "/ipfs/" + tree.CID
	ways := []string{top + "/bad.txt", "HEAD " + top + "/bad.txt", top + "/bad.txt?format=raw", d.url + "/sha1/" + bad.SHA1, d.url + "/ipfs/" + bad.CID,
		d.url + "/service/site/bad.txt", top + "?format=car", "HEAD " + top + "?format=tar"}
	for _, url := range ways {
		ask(t, url).is(http.StatusOK)
	}

	// The distributor knows only the SHA-1, and has the file in its caches.
	saved := filepath.Join(tempDir(t), "names.txt")
	ok(t, os.WriteFile(saved, []byte("\ufeff\r\n "+strings.ToUpper(bad.SHA1)+" \r\n"), 0o600))
	must(t, d.Node, "blacklist", "add", "--from", saved, "--reason", "order 7\n<b>")
	must(t, p, "blacklist") // the holder screens the tree, once it has caught up
	for _, url := range ways {
		ask(t, url, "If-None-Match: *").is(forbidden, "Cache-Control: no-store")
	}
	ask(t, ways[0]).mentions(`"order 7\n<b>"`)
	ask(t, top+"/good.txt").says("fine")
	ask(t, top+"/").is(http.StatusOK)
	fails(t, d.Node, 5, "blacklist", "cat", tree.URI+"/bad.txt")
	must(t, p, "cat", tree.URI+"/bad.txt")
	must(t, d.Node, "blacklist", "add", "/ipfs/"+tree.CID+"/sub")
	must(t, p, "blacklist")
	ask(t, top+"/sub/deep.txt").is(forbidden)
	must(t, d.Node, "blacklist", "rm", bad.SHA1, "/ipfs/"+tree.CID+"/sub")
	ask(t, ways[0]).says("contraband")

	// The channel's list ends a response, and empties the cache.
	fails(t, d.Node, 5, "lead", "blacklist", "add", "--channel-wide", file.URI)
	underWay := begin(t, d.url+"/sha1/"+file.SHA1)
	defer underWay.Body.Close()
	must(t, p, "blacklist", "add", "--channel-wide", file.CID)
	if all := result[[]client.Blacklisted](t, d.Node, "blacklist"); len(all) != 1 || all[0].List != "channel" || all[0].SHA1 != file.SHA1 {
		t.Fatalf("the lists have %+v", all)
	}
	if n, err := io.Copy(io.Discard, underWay.Body); err == nil {
		t.Fatalf("a response under way gave all %d bytes", n)
	}
	ask(t, d.url+"/sha1/"+file.SHA1).is(forbidden)
	eventually(t, "the cache is emptied", func() bool { return d.onDisk() < mib })
	fails(t, p, 5, "channel's blacklist", "get", file.URI)
	must(t, p, "health", "--check")
	must(t, p, "rm", file.URI)

	// The only copy stays until its operator erases it.
	if change := result[client.BlacklistChange](t, p, "blacklist", "add", tree.URI+"/bad.txt"); change.LastCopies != 1 {
		t.Fatalf("the change is %+v", change)
	}
	eventually(t, "the provider declines the tree", func() bool { return len(result[client.File](t, d.Node, "stat", tree.URI).Withheld) == 1 })
	fails(t, d.Node, 5, "blacklist", "get", tree.URI)
	must(t, d.Node, "cat", tree.URI+"/good.txt")
	must(t, d.Node, "ls", tree.URI)
	if short := result[client.Health](t, p, "health").Short; !slices.ContainsFunc(short, func(s client.Shortfall) bool { return strings.Contains(s.Remedy, "blacklist erase") }) {
		t.Fatalf("health says %+v", short)
	}
	for _, put := range [][]string{{"put"}, {"put", "--dry-run"}} {
		fails(t, d.Node, 5, "would decline it", append(put, filepath.Join(site, "bad.txt"))...)
	}
	fails(t, d.Node, 5, "would decline it", "put", folderOf(t, "again.txt", "contraband"))
	fails(t, p, 2, "only be erased whole", "blacklist", "erase", bad.URI)
	if result[client.File](t, p, "blacklist", "erase", tree.URI).Local {
		t.Fatal("the tree is still there")
	}
}
