package e2e

import (
	"bufio"
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/surety-store/surety/client"
)

func TestFeedThroughOutages(t *testing.T) {
	providers, members := newChannel(t, 3, 3)
	writer, follower, late := members[0], members[1], members[2]
	uri := result[client.Feed](t, writer, "feed", "create", "log").URI
	appends(t, writer, uri, "0\n", 0)
	follow := follower.Command(t.Context(), "feed", "read", uri, "--follow", "--limit", "4", "--timeout", "3m")
	stdout, err := follow.StdoutPipe()
	ok(t, err)
	ok(t, follow.Start())
	lines := bufio.NewScanner(stdout)
	hears := func(want ...string) {
		t.Helper()
		for _, w := range want {
			if lines.Scan(); lines.Text() != w {
				t.Fatalf("the follower printed %q, want %q", lines.Text(), w)
			}
		}
	}
	hears("0")

	// While the follower's node is frozen, every holder restarts, and one misses the entries.
	ok(t, follower.Signal(syscall.SIGSTOP))
	for _, p := range providers {
		p.Kill()
	}
	ok(t, providers[0].Start(t.Context()))
	appends(t, writer, uri, "\"too few\"\n", 4)
	ok(t, providers[1].Start(t.Context()))
	appends(t, writer, uri, "1\n2\n", 0)
	ok(t, follower.Signal(syscall.SIGCONT))
	hears("1", "2")
	appends(t, writer, uri, `"the last"`, 0)
	hears(`"the last"`)
	ok(t, follow.Wait())

	// The one that was off catches up from the others, and then serves alone.
	writer.Kill()
	follower.Kill()
	ok(t, providers[2].Start(t.Context()))
	eventually(t, "the returning holder has written the entries", func() bool {
		logs, _ := filepath.Glob(filepath.Join(providers[2].Home, "feeds/*.log"))
		return slices.ContainsFunc(logs, func(path string) bool {
			content, _ := os.ReadFile(path)
			return bytes.Contains(content, []byte(`"the last"`))
		})
	})
	providers[0].Kill()
	providers[1].Kill()
	eventually(t, "a reader reaches it", func() bool {
		return late.Run(t.Context(), nil, "feed", "read", uri).Stdout == "0\n1\n2\n\"the last\"\n"
	})
}

func TestFeedsAndTasksStayOnTheirChannel(t *testing.T) {
	providers, members := newChannel(t, 1, 1)
	owner, outsider := providers[0], newNode(t)
	must(t, owner, "channel", "create", "other")
	must(t, outsider, "join", result[client.Invite](t, owner, "invite", "--channel", "other").Token)
	uri := result[client.Feed](t, members[0], "feed", "create", "log").URI
	appends(t, members[0], uri, "\"secret\"\n", 0)
	readsFeed(t, owner, "\"secret\"\n", uri, "--channel", "lab")
	fails(t, outsider, 3, "not known", "feed", "read", uri)

	// One name is one feed, so a second channel would get the entries of the first.
	notes := result[client.Feed](t, owner, "feed", "create", "notes", "--channel", "lab").URI
	appends(t, owner, notes+"/hr", "1\n", 0)
	fails(t, owner, 5, "--share-entries", "feed", "create", "notes", "--channel", "other")
	fails(t, owner, 5, "--share-entries", "feed", "append", notes, "--channel", "other")
	fails(t, outsider, 3, "not known", "feed", "read", notes+"/hr")
	must(t, owner, "feed", "create", "notes", "--channel", "other", "--share-entries")
	readsFeed(t, outsider, "1\n", notes+"/hr")
	must(t, owner, "feed", "append", notes, "--channel", "lab")

	serve := owner.Command(t.Context(), "task", "serve", "echo.1", "--channel", "lab", "--type", "pure-calculation", "--", "cat")
	ok(t, serve.Start())
	defer func() { _, _ = serve.Process.Kill(), serve.Wait() }()
	eventually(t, "the task is served", func() bool { return members[0].Run(t.Context(), nil, "task", "run", "echo.1").Stdout == "{}\n" })
	fails(t, outsider, 3, "nobody serves", "task", "run", "echo.1")
}

func TestLoneProviderPutBackFromAnOldCopy(t *testing.T) {
	providers, members := newChannel(t, 1, 1)
	owner, reader := providers[0], members[0]
	uri := result[client.Feed](t, owner, "feed", "create", "log").URI
	appends(t, owner, uri, "0\n", 0)
	store, old := filepath.Join(owner.Home, "feeds"), filepath.Join(t.TempDir(), "feeds")
	replace := func(dir, with string) {
		ok(t, owner.Stop())
		ok(t, os.RemoveAll(dir))
		ok(t, os.CopyFS(dir, os.DirFS(with)))
		ok(t, owner.Start(t.Context()))
	}
	heard := func(want string) {
		eventually(t, "the reader hears the provider", func() bool {
			o := reader.Run(t.Context(), nil, "feed", "read", uri)
			return o.Stdout == want && o.Stderr == ""
		})
	}
	replace(old, store)
	appends(t, owner, uri, "1\n", 0)
	heard("0\n1\n")

	// A member in reach has what the old copy lacks.
	replace(store, old)
	heard("0\n1\n")
	appends(t, owner, uri, "2\n", 0)
	readsFeed(t, owner, "0\n1\n2\n", uri)

	// With the member off there is a fork. Its follower waits for its node, and the writer hears.
	follow := reader.Command(t.Context(), "feed", "read", uri, "--from", "2", "--follow", "--limit", "2", "--timeout", "3m")
	stdout, err := follow.StdoutPipe()
	ok(t, err)
	ok(t, follow.Start())
	lines := bufio.NewScanner(stdout)
	if lines.Scan(); lines.Text() != "2" {
		t.Fatalf("the follower printed %q", lines.Text())
	}
	ok(t, reader.Stop())
	replace(store, old)
	appends(t, owner, uri, "\"rival\"\n12\n13\n", 0)
	ok(t, reader.Start(t.Context()))
	if lines.Scan(); lines.Text() != "13" {
		t.Fatalf("after its node's restart, the follower printed %q", lines.Text())
	}
	ok(t, follow.Wait())
	fails(t, reader, 6, "--from 2", "feed", "read", uri)
	appends(t, owner, uri, "14\n", 0, "fork", "rival")
	readsFeed(t, reader, "12\n13\n14\n", uri, "--from", "2")
	fails(t, reader, 2, "--limit", "feed", "read", uri, "--limit", "-1")
}
