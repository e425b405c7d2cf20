package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/data"
	"github.com/surety-store/surety/sim/internal/proc"
)

func pattern(size int) []byte {
	content := make([]byte, size)
	for i := range content {
		content[i] = byte(i % 251)
	}
	return content
}

// eitherWay runs a test with no node, and again beside one.
func eitherWay(t *testing.T, test func(*testing.T, *proc.Node)) {
	t.Run("no node", func(t *testing.T) { test(t, newHome(t)) })
	t.Run("node running", func(t *testing.T) { test(t, newNode(t)) })
}

func TestStoreCommands(t *testing.T) {
	const (
		sha1 = "8e12edcc069e037537287d2aae72d2dae90e3dec"
		cid  = "bafybeifj2lo25p5in4fwtvgrsyhmnhffkoiqzpnxlogygif6omsvss6y2e"
		page = "6c499910e28da3a23e4bf6747461a0b4d07aea7c"
		uri  = "sha1://" + sha1 + "/file.dat?manifest=1b6c18a87eadc48ba2ca14b00b0bf7555b917189"
	)
	content := pattern(45_000_000)
	eitherWay(t, func(t *testing.T, n *proc.Node) {
		if o := n.Run(t.Context(), bytes.NewReader(content), "put", "-", "--local", "--name", "file.dat"); o.Stdout != uri+"\n" || o.Stderr != "" {
			t.Fatalf("%+v", o)
		}
		stored := filepath.Join(n.Home, "sha1/8e/12/ed", sha1)
		for _, pasted := range []string{uri, cid, strings.ToUpper(sha1), "ipfs://" + cid, "/ipfs/" + cid, `"` + uri + `"`, "sha1://" + strings.ToUpper(sha1) + " \n"} {
			if got := must(t, n, "get", pasted); got != stored+"\n" {
				t.Errorf("get %q printed %q", pasted, got)
			}
		}
		if f := result[client.File](t, n, "stat", cid); f.SHA1 != sha1 || f.Size != 45_000_000 || f.Holders == nil || len(f.Holders) != 0 {
			t.Errorf("stat: %+v", f)
		}
		if got := must(t, n, "cat", uri, "--start", "1 MiB", "--end", "1.5MB"); got != string(content[mib:1_500_000]) {
			t.Error("cat gave another range")
		}
		if got := must(t, n, "cat", page, "--start", "5"); got != string(content[20_000_005:40_000_000]) {
			t.Error("cat gave another page")
		}
		if got := must(t, n, "cat", uri, "--end", "0"); got != "" {
			t.Errorf("an empty range has %d bytes", len(got))
		}
		if files := result[[]client.File](t, n, "ls"); len(files) != 1 || files[0].URI != uri {
			t.Errorf("ls: %+v", files)
		}

		must(t, n, "verify")
		flip(t, stored, 30_000_000)
		fails(t, n, 6, "damaged", "verify")
		fails(t, n, 6, "damaged", "get", uri)
		out := filepath.Join(t.TempDir(), "out")
		fails(t, n, 6, "damaged", "get", uri, "-o", out)
		if left, _ := os.ReadDir(filepath.Dir(out)); len(left) > 0 {
			t.Errorf("a failed get left %s", left[0].Name())
		}
		if o := n.Run(t.Context(), nil, "cat", uri); o.Code != 6 || !bytes.HasPrefix(content[:30_000_000], []byte(o.Stdout)) {
			t.Errorf("cat of a damaged file: exit %d after %d bytes", o.Code, len(o.Stdout))
		}
		n.Run(t.Context(), bytes.NewReader(content), "put", "-", "--local")
		must(t, n, "verify")

		fails(t, n, 2, "part of", "rm", page)
		must(t, n, "rm", uri)
		fails(t, n, 3, sha1, "get", uri)
		fails(t, n, 3, sha1, "rm", uri)
		if left := bytesUnder(filepath.Join(n.Home, "sha1")); left != 0 {
			t.Errorf("rm left %d bytes", left)
		}
	})
}

// awkwardTree has every kind of entry that a tree keeps, and a pipe.
func awkwardTree(t *testing.T) string {
	dir := filepath.Join(t.TempDir(), "tree")
	ok(t, os.MkdirAll(filepath.Join(dir, "sub/empty"), 0o755))
	for name, content := range map[string]string{"empty.bin": "", "caf\u00e9": "nfc", "cafe\u0301": "nfd", "sub/データ #?%20.txt": "x", "\xff\xfe\n-rf": "bytes"} {
		ok(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o644))
	}
	for name, target := range map[string]string{"loop": "loop", "dangling": "../nowhere", "sub/up": "..", "absolute": "/nowhere/at/all"} {
		ok(t, os.Symlink(target, filepath.Join(dir, name)))
	}
	ok(t, data.Write(filepath.Join(dir, "sub/big"), 1, 3*mib+1))
	ok(t, syscall.Mkfifo(filepath.Join(dir, "pipe"), 0o600))
	return dir
}

func TestTrees(t *testing.T) {
	n, tree := newHome(t), awkwardTree(t)
	o := n.Run(t.Context(), nil, "put", "--local", tree)
	uri := strings.TrimSpace(o.Stdout)
	if !strings.HasPrefix(uri, "ipfs://") || !strings.Contains(o.Stderr, "skipped") || !strings.Contains(o.Stderr, "/pipe") {
		t.Fatalf("%+v", o)
	}
	getsBack(t, n, uri, tree)
	ok(t, data.Same(tree, strings.TrimSpace(must(t, n, "get", uri))))
	if got := must(t, n, "cat", uri+"/sub/データ #?%20.txt"); got != "x" {
		t.Errorf("cat printed %q", got)
	}
	if listing := must(t, n, "ls", uri); strings.Count(listing, "\n") != 9 || !strings.Contains(listing, `"\xff\xfe\n-rf"`) {
		t.Errorf("ls printed:\n%s", listing)
	}
	fails(t, n, 3, "missing", "cat", uri+"/sub/missing")
	fails(t, n, 2, "directory", "cat", uri)

	precious := newFile(t, 1, 10)
	fails(t, n, 2, "--force", "get", uri+"/sub/big", "-o", precious)
	if size := bytesUnder(precious); size != 10 {
		t.Fatalf("the file in the way now has %d bytes", size)
	}
	fails(t, n, 2, "node's home", "get", uri+"/sub/big", "-o", filepath.Join(n.Home, "keys/phrase"), "--force")
	must(t, n, "get", uri+"/sub/big", "-o", precious, "--force")
	ok(t, data.Same(filepath.Join(tree, "sub/big"), precious))
}

func TestCommandsShareAStoppedHome(t *testing.T) {
	n := newHome(t)
	file := result[client.File](t, n, "put", "--local", newFile(t, 1, 8*mib))
	var all sync.WaitGroup
	for i := range 6 {
		all.Go(func() {
			if o := n.Run(t.Context(), strings.NewReader(fmt.Sprint(i)), "put", "--local", "-"); o.Code != 0 {
				t.Errorf("%+v", o)
			}
		})
	}
	all.Wait()

	// Each end of this pipe needs the store while the other has it.
	r, w, err := os.Pipe()
	ok(t, err)
	cat := n.Command(t.Context(), "cat", file.URI, "--start", "1")
	cat.Stdout = w
	ok(t, cat.Start())
	ok(t, w.Close())
	o := n.Run(t.Context(), r, "put", "--local", "-")
	if ok(t, cat.Wait()); o.Code != 0 || len(result[[]client.File](t, n, "ls")) != 8 {
		t.Fatalf("%+v", o)
	}
}

func TestBadUsage(t *testing.T) {
	n := newHome(t)
	uri := result[client.File](t, n, "put", "--local", newFile(t, 1, 10)).URI
	for words, args := range map[string][]string{
		`did you mean "status"`: {"statsu"},
		"unknown command":       {"channel", "destroy"},
		"unknown flag":          {"ls", "--fast"},
		"number of arguments":   {"get"},
		"40 hex digits":         {"get", "sha1://123"},
		"not an invite token":   {"join", "hello"},
		"cut short":             {"join", "surety1abcdefgh"},
		"write a size":          {"cat", uri, "--start", "1,5GB"},
		"backwards":             {"cat", uri, "--start", "5", "--end", "4"},
		"past the file":         {"cat", uri, "--start", "11"},
		"not a role":            {"invite", "--role", "king"},
		"no-such-file":          {"put", "--local", "no-such-file"},
		"a home already":        {"init"},
		"not a multiaddr":       {"run", "--listen", "localhost:4747"},
		"no scenario":           {"sim", "run", "nothing"},
	} {
		fails(t, n, 2, words, args...)
	}
	silent, open, err := os.Pipe()
	ok(t, err)
	defer open.Close()
	if o := n.Run(t.Context(), silent, "put", "--local", "-", "--timeout", "300ms"); o.Code != 4 || !strings.Contains(o.Stderr, "gave up") {
		t.Errorf("with a silent stdin: %+v", o)
	}
	fails(t, &proc.Node{Binary: binary, Home: t.TempDir()}, 2, "surety init", "ls")
	for _, args := range [][]string{{"put", binary}, {"share", binary}, {"members"}, {"invite"}, {"channel", "create", "lab"}, {"bond", "withdraw"}} {
		fails(t, n, 4, "surety run", args...)
	}

	ok(t, os.WriteFile(filepath.Join(n.Home, "config.toml"), []byte("\xef\xbb\xbf# mine\r\nlisen = []\r\n"), 0o600))
	fails(t, n, 2, `line 2: unknown key "lisen"`, "run", "--listen", "/ip4/127.0.0.1/tcp/0")
	ok(t, os.WriteFile(filepath.Join(n.Home, "version"), []byte("2\n"), 0o600))
	fails(t, n, 1, "upgrade Surety", "ls")
}

func TestRestoreGivesTheSameAccountOnANewNode(t *testing.T) {
	type identity struct{ Account, Node, Phrase string }
	first := result[identity](t, &proc.Node{Binary: binary, Home: t.TempDir()}, "init")
	typed := "\xef\xbb\xbf" + strings.ToUpper(strings.ReplaceAll(first.Phrase, " ", " \r\n"))
	o := (&proc.Node{Binary: binary, Home: t.TempDir()}).Run(t.Context(), strings.NewReader(typed), "init", "--restore", "--json")
	var second identity
	if ok(t, json.Unmarshal([]byte(o.Stdout), &second)); second.Account != first.Account || second.Phrase != first.Phrase || second.Node == first.Node {
		t.Fatalf("first %+v, restored %+v", first, second)
	}
}

func TestNodeLifecycle(t *testing.T) {
	n := newNode(t)
	status := result[client.Status](t, n, "status")
	if !status.Running || len(status.Addrs) != 2 || !strings.HasSuffix(status.Addrs[0], "/p2p/"+n.ID) || !strings.HasPrefix(status.API, "http://127.0.0.1:") {
		t.Fatalf("%+v", status)
	}
	fails(t, n, 1, "already running", "run", "--listen", "/ip4/127.0.0.1/tcp/0")
	fails(t, n, 5, "no member", "put", binary)
	fails(t, n, 5, "no member", "members")

	other := newHome(t)
	for _, addr := range status.Addrs {
		fails(t, other, 1, "in use", "run", "--listen", strings.TrimSuffix(addr, "/p2p/"+n.ID))
	}
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	ok(t, err)
	defer taken.Close()
	fails(t, other, 1, "in use", "run", "--listen", "/ip4/127.0.0.1/tcp/0", "--api", taken.Addr().String())

	token, err := os.ReadFile(filepath.Join(n.Home, "api.token"))
	ok(t, err)
	for header, want := range map[string]int{"": 401, "Bearer wrong": 401, "Bearer " + strings.TrimSpace(string(token)): 200} {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, status.API+"/v1/status", nil)
		ok(t, err)
		req.Header.Set("Authorization", header)
		resp, err := http.DefaultClient.Do(req)
		ok(t, err)
		if ok(t, resp.Body.Close()); resp.StatusCode != want {
			t.Errorf("%q got %d", header, resp.StatusCode)
		}
	}

	// SIGTERM with a request in flight that would never end by itself.
	must(t, n, "channel", "create", "lab")
	put := n.Command(t.Context(), "put", "-")
	stdin, err := put.StdinPipe()
	ok(t, err)
	ok(t, put.Start())
	_, err = stdin.Write(make([]byte, 16*mib))
	ok(t, err)
	ok(t, n.Stop())
	if _ = put.Wait(); put.ProcessState.ExitCode() != 4 {
		t.Errorf("the put ended with %s", put.ProcessState)
	}
	stopped := result[client.Status](t, n, "status")
	if stopped.Running || len(stopped.Channels) != 1 || stopped.Channels[0].Role != "provider" || stopped.Channels[0].Height < 1 {
		t.Fatalf("%+v", stopped)
	}
	if files := result[[]client.File](t, n, "ls"); len(files) != 0 {
		t.Errorf("half of a put was stored: %+v", files)
	}
}
