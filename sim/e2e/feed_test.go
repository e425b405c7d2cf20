package e2e

import (
	"bufio"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

// appends gives input to feed append, and checks its exit code and message.
func appends(t *testing.T, n *proc.Node, uri, input string, code int, words ...string) {
	t.Helper()
	o := n.Run(t.Context(), strings.NewReader(input), "feed", "append", uri)
	if o.Code != code {
		t.Fatalf("append %q: exit %d, want %d: %s", input, o.Code, code, o.Stderr)
	}
	for _, w := range words {
		if !strings.Contains(o.Stderr, w) {
			t.Errorf("append %q: no %q in: %s", input, w, o.Stderr)
		}
	}
}

func readsFeed(t *testing.T, n *proc.Node, want string, args ...string) {
	t.Helper()
	if got := must(t, n, append([]string{"feed", "read"}, args...)...); got != want {
		t.Fatalf("read %q, want %q", got, want)
	}
}

func TestFeedOutlivesItsWriter(t *testing.T) {
	providers, members := newChannel(t, 2, 2)
	owner, follower, reader := providers[0], members[0], members[1]

	// The feed begins with no channel and no node.
	writer, log := newHome(t), "{\"n\": 123456789012345678901234567890, \"é\":\"<😀>\"}\nnull\n"
	uri := result[client.Feed](t, writer, "feed", "create", "readings").URI
	appends(t, writer, uri, "\ufeff"+strings.ReplaceAll(log, "\n", "\r\n\r\n")+"{oops\n3\n", 2, "line 5", "2 entries")
	appends(t, writer, uri+"/side", "[]", 0)
	readsFeed(t, writer, log, uri)
	fails(t, reader, 3, "not known", "feed", "read", uri)
	ok(t, writer.Start(t.Context()))
	ok(t, owner.Admit(t.Context(), writer, "member"))
	if again := result[client.Feed](t, writer, "feed", "create", "readings").URI; again != uri {
		t.Fatalf("the same name gives %s and %s", uri, again)
	}
	appends(t, reader, uri, "1\n", 5, "key")

	follow := follower.Command(t.Context(), "feed", "read", uri, "--from", "1", "--follow", "--timeout", "3m")
	stdout, err := follow.StdoutPipe()
	ok(t, err)
	ok(t, follow.Start())
	lines := bufio.NewScanner(stdout)
	hears := func(want string) {
		t.Helper()
		if lines.Scan(); lines.Text() != want {
			t.Fatalf("the follower printed %q, want %q", lines.Text(), want)
		}
	}
	hears("null")

	// A line goes out while its pipe is still open.
	pipe := writer.Command(t.Context(), "feed", "append", uri)
	stdin, err := pipe.StdinPipe()
	ok(t, err)
	ok(t, pipe.Start())
	_, err = io.WriteString(stdin, "2\n")
	ok(t, err)
	hears("2")
	ok(t, stdin.Close())
	ok(t, pipe.Wait())

	// An old copy of the home has missed an entry.
	ok(t, writer.Stop())
	readsFeed(t, writer, "2\n", uri, "--from", "2")
	appends(t, writer, uri, "0\n", 4, "no node is running")
	old := &proc.Node{Binary: binary, Home: filepath.Join(tempDir(t), "home")}
	t.Cleanup(func() { old.Kill() })
	ok(t, os.CopyFS(old.Home, os.DirFS(writer.Home)))
	ok(t, writer.Start(t.Context()))
	appends(t, writer, uri, "3\n", 0)
	writer.Kill()
	hears("3")
	readsFeed(t, reader, log+"2\n3\n", uri)
	readsFeed(t, reader, "[]\n", uri+"/side")
	ok(t, old.Start(t.Context()))
	appends(t, old, uri, "4\n", 0)
	hears("4")
	old.Kill()

	// A restored home needs no name. What it wrote before it joined is a fork.
	restored := restore(t, writer)
	must(t, restored, "feed", "create", "readings")
	appends(t, restored, uri, "\"early\"\n", 0)
	appends(t, restored, uri+"/fresh", "1\n2\n", 0)
	fails(t, restored, 5, "not confirmed (3)", "feed", "forget", uri)
	must(t, restored, "join", "--recover", result[client.Status](t, owner, "status").Addrs[0])
	appends(t, restored, uri, "0\n", 6, "\"early\"", "123456789012345678901234567890")
	forgot := result[client.FeedForget](t, restored, "feed", "forget", uri)
	if len(forgot.Conflicts) != 1 || forgot.KeptEntries != 2 || !forgot.KeptKey {
		t.Fatalf("forget gave %+v", forgot)
	} else if saved, err := os.ReadFile(forgot.Conflicts[0].Path); string(saved) != "\"early\"\n" {
		t.Errorf("it saved %q: %v", saved, err)
	}
	fails(t, restored, 5, "not confirmed (2)", "feed", "forget", uri)
	appends(t, restored, uri, "5\n", 0)
	hears("5")
	readsFeed(t, reader, "1\n2\n", uri+"/fresh")
	if forgot := result[client.FeedForget](t, restored, "feed", "forget", uri); forgot.KeptKey || forgot.KeptEntries > 0 {
		t.Errorf("with all on the holders, forget gave %+v", forgot)
	}
	appends(t, restored, uri, "", 0)
	readsFeed(t, reader, log+"2\n3\n4\n5\n", uri)

	must(t, owner, "members", "revoke", follower.ID, "request-feeds")
	if _ = follow.Wait(); follow.ProcessState.ExitCode() != 5 {
		t.Errorf("without its permission, the follower ended with %v", follow.ProcessState)
	}
	for _, p := range providers {
		p.Kill()
	}
	readsFeed(t, reader, "5\n", uri, "--from", "5")
	fails(t, reader, 4, "holders", "feed", "read", uri+"/other")
}
