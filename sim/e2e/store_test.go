package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/surety-store/surety/cas/driver/drivertest"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/data"
	"github.com/surety-store/surety/sim/internal/proc"
)

func setConfig(t *testing.T, n *proc.Node, format string, args ...any) {
	t.Helper()
	ok(t, os.WriteFile(filepath.Join(n.Home, "config.toml"), fmt.Appendf(nil, format, args...), 0o600))
}

// mixedTree has a file for the pack and one that lies whole.
func mixedTree(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	ok(t, data.Write(filepath.Join(dir, "small"), 1, 100))
	ok(t, data.Write(filepath.Join(dir, "large"), 2, 200_000))
	return dir
}

func TestStoreNamesDamageAndRebuildsItsIndex(t *testing.T) {
	n, tree := newHome(t), mixedTree(t)
	folder := result[client.File](t, n, "put", "--local", tree)
	file := result[client.File](t, n, "put", "--local", newFile(t, 3, 2*mib))
	stored := strings.TrimSpace(must(t, n, "get", file.URI))
	before := result[[]client.File](t, n, "ls")

	ok(t, os.RemoveAll(filepath.Join(n.Home, "index")))
	if o := n.Run(t.Context(), nil, "ls"); o.Code != 0 || !strings.Contains(o.Stderr, "rebuilt the index") {
		t.Fatalf("%+v", o)
	}
	if after := result[[]client.File](t, n, "ls"); !reflect.DeepEqual(after, before) {
		t.Fatalf("the store has %+v, and had %+v", after, before)
	}
	getsBack(t, n, folder.URI, tree)

	ok(t, os.Chmod(stored, 0o600))
	ok(t, os.Truncate(stored, mib))
	ok(t, n.Start(t.Context()))
	eventually(t, "the short file leaves its name", func() bool { return bytesUnder(filepath.Join(n.Home, "quarantine")) == mib })
	if status := must(t, n, "status"); !strings.Contains(status, "are damaged") || !strings.Contains(n.Log(), stored) {
		t.Errorf("the damage is not named:\n%s", status)
	}
	must(t, n, "rm", file.URI)
	if s := result[client.Status](t, n, "status"); s.Damaged != 0 || len(s.Warnings) != 0 || bytesUnder(filepath.Join(n.Home, "quarantine")) != 0 {
		t.Errorf("after rm: %+v", s)
	}
}

func TestStoreKeepsToItsQuota(t *testing.T) {
	eitherWay(t, func(t *testing.T, n *proc.Node) {
		setConfig(t, n, "quota = ' 3 mib '\r\nscrub-rate = 0\r\n")
		if n.Process != nil {
			ok(t, n.Stop())
			ok(t, n.Start(t.Context()))
		}
		first, second := result[client.File](t, n, "put", "--local", newFile(t, 1, 3*mib)), newFile(t, 2, mib)
		fails(t, n, 5, "3.0 MiB of its quota", "put", "--local", second)
		if status := must(t, n, "status"); !strings.Contains(status, "the store is full") {
			t.Errorf("no warning in:\n%s", status)
		}
		must(t, n, "gc")
		must(t, n, "rm", first.URI)
		must(t, n, "put", "--local", second)
	})
	n := newHome(t)
	setConfig(t, n, "\nquota = 'lots'\n")
	fails(t, n, 2, "line 2", "ls")
}

func TestProviderOnS3(t *testing.T) {
	server := drivertest.StartS3(t)
	server.Setenv(t)
	bucket := strings.Replace(server.URL, "?", "/lab?", 1)
	provider, member, rival := newHome(t), newNode(t), newHome(t)
	setConfig(t, provider, "store = %q", bucket)
	setConfig(t, rival, "store = %q", bucket)
	ok(t, provider.Start(t.Context()))
	fails(t, rival, 5, provider.ID, "ls")
	must(t, provider, "channel", "create", "lab")
	ok(t, provider.Admit(t.Context(), member, "member"))

	originals := map[string]string{}
	for _, path := range []string{newFile(t, 1, 9*mib), mixedTree(t)} {
		uri := result[client.File](t, member, "put", path).URI
		originals[uri] = path
		must(t, member, "rm", "--local", uri)
	}
	inBucket := func() int64 { return bytesUnder(filepath.Join(server.Dir, "lab")) }
	inHome := func() int64 { return bytesUnder(filepath.Join(provider.Home, "sha1")) }
	if inBucket() < 9*mib || inHome() != 0 {
		t.Fatalf("%d bytes lie in the bucket, and %d in the home", inBucket(), inHome())
	}

	ok(t, provider.Stop())
	ok(t, os.RemoveAll(filepath.Join(provider.Home, "index")))
	setConfig(t, provider, "")
	fails(t, provider, 2, "s3://", "ls")
	setConfig(t, provider, "store = %q", bucket)
	ok(t, provider.Start(t.Context()))
	for uri, path := range originals {
		eventually(t, "the member reaches the provider again", func() bool { return member.Run(t.Context(), nil, "get", uri).Code == 0 })
		getsBack(t, member, uri, path)
		ok(t, data.Same(path, strings.TrimSpace(must(t, provider, "get", uri))))
	}
	if must(t, provider, "gc"); inHome() != 0 {
		t.Errorf("gc left %d bytes in the home", inHome())
	}
	must(t, provider, "verify")
	for uri := range originals {
		must(t, member, "rm", uri)
	}
	eventually(t, "the bucket is freed", func() bool { return inBucket() == 0 })
}
