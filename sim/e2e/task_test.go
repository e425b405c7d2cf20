package e2e

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

// taskServer is `task serve` of a script, which has a folder of its own as $0
// and has added its process group to the file runs there.
type taskServer struct {
	*proc.Process
	dir string
}

// gatedEcho waits, in a child process, for the file open.
const gatedEcho = `(until [ -e "$0/open" ]; do sleep 0.05; done) & echo $! > "$0/child"; wait; cat`

func serveScript(t *testing.T, n *proc.Node, id, kind, script string) *taskServer {
	t.Helper()
	s := &taskServer{dir: t.TempDir()}
	cmd := n.Command(context.Background(), "task", "serve", id, "--type", kind, "--", "sh", "-c", `echo $$ >> "$0/runs"; `+script, s.dir)
	var err error
	s.Process, err = proc.Spawn(cmd, filepath.Join(s.dir, "log"))
	ok(t, err)
	t.Cleanup(func() {
		s.open(t)
		_ = s.Stop() // it may have been killed
		eventually(t, "the script ends", func() bool { return !s.childLives() })
	})
	s.awaitReady(t, 1)
	return s
}

func (s *taskServer) awaitReady(t *testing.T, times int) {
	t.Helper()
	ok(t, s.Await(t.Context(), func() bool { return strings.Count(s.Log(), "ready") == times }))
}

func (s *taskServer) words(file string) []string {
	data, _ := os.ReadFile(filepath.Join(s.dir, file))
	return strings.Fields(string(data))
}

func (s *taskServer) runs() int { return len(s.words("runs")) }

func (s *taskServer) open(t *testing.T) {
	ok(t, os.WriteFile(filepath.Join(s.dir, "open"), nil, 0o600))
}

func (s *taskServer) childLives() bool {
	child := s.words("child")
	if len(child) == 0 {
		return false
	}
	if stat, err := os.ReadFile("/proc/" + child[0] + "/stat"); err == nil {
		return !strings.Contains(string(stat), ") Z ")
	}
	return exec.CommandContext(context.Background(), "sh", "-c", `kill -0 "$0"`, child[0]).Run() == nil
}

// startTask gives `task run` in the background.
func startTask(t *testing.T, n *proc.Node, args ...string) <-chan proc.Outcome {
	outcome := make(chan proc.Outcome, 1)
	go func() { outcome <- n.Run(t.Context(), nil, append([]string{"task", "run"}, args...)...) }()
	return outcome
}

func taskEnds(t *testing.T, outcome <-chan proc.Outcome, code int, words string) {
	t.Helper()
	if o := <-outcome; o.Code != code || !strings.Contains(o.Stdout+o.Stderr, words) {
		t.Errorf("exit %d, want %d with %q:\n%s%s", o.Code, code, words, o.Stdout, o.Stderr)
	}
}

// whichRuns waits until one of two servers has a job, and returns it first.
func whichRuns(t *testing.T, a, b *taskServer) (busy, other *taskServer) {
	t.Helper()
	eventually(t, "a job starts", func() bool { return a.childLives() || b.childLives() })
	if a.runs() > 0 {
		return a, b
	}
	return b, a
}

func TestTasksOnOneMachine(t *testing.T) {
	n := newHome(t)
	fails(t, n, 4, "no node is running", "task", "run", "echo.1")
	for _, args := range []string{"[1]", "{", "", "{'a':1}"} {
		fails(t, n, 2, "arguments", "task", "run", "echo.1", "--args", args)
	}
	fails(t, n, 2, "no function ID", "task", "run", "a b")
	fails(t, n, 2, "--type", "task", "serve", "echo.1", "--", "cat")
	fails(t, n, 2, "no type", "task", "serve", "echo.1", "--type", "pure", "--", "cat")
	fails(t, n, 2, "no shell", "task", "serve", "echo.1", "--type", "query", "--", "cat | cat")
	if o := n.Run(t.Context(), strings.NewReader(`{"a":"`+strings.Repeat("x", 3*mib)+`"}`), "task", "run", "echo.1", "--args", "-"); o.Code != 2 || !strings.Contains(o.Stderr, "1MiB") {
		t.Errorf("large arguments: %+v", o)
	}

	ok(t, n.Start(t.Context()))
	fails(t, n, 3, "nobody serves", "task", "run", "echo.1")
	echo := serveScript(t, n, "echo.1", "query", "cat")
	if got := must(t, n, "task", "run", "echo.1", "--json"); got != "{}\n" {
		t.Errorf("with no arguments: %q", got)
	}
	if o := n.Run(t.Context(), strings.NewReader("\ufeff{\r\n\"é\": 1\r\n}\r\n\r\n"), "task", "run", "echo.1", "--args", "-"); o.Stdout != "{\"é\":1}\n" {
		t.Errorf("from stdin: %+v", o)
	}

	act := serveScript(t, n, "act.1", "action", gatedEcho)
	waiting := startTask(t, n, "act.1")
	eventually(t, "the action starts", act.childLives)
	ok(t, n.Stop())
	taskEnds(t, waiting, 4, "outcome is unknown")
	ok(t, n.Start(t.Context()))
	echo.awaitReady(t, 2)
	must(t, n, "task", "run", "echo.1")
	ok(t, echo.Stop())
}

func TestTasksOnAChannel(t *testing.T) {
	providers, members := newChannel(t, 2, 2)
	owner, second, server, asker := providers[0], providers[1], members[0], members[1]
	// This one is silent for longer than a stream may be, while the others run.
	long := serveScript(t, asker, "long.1", "action", "sleep 22; echo 22")
	sleeping := startTask(t, owner, "long.1")

	t.Run("arguments are data", func(t *testing.T) {
		s := serveScript(t, server, "data.1", "query", `tee "$0/stdin"`)
		mark := filepath.Join(s.dir, "mark")
		words := `"$(touch ` + mark + "); `touch " + mark + "` | & > < * ' \\\" 日本語 🧠 \u2028\""
		args := `{ "z": ` + words + `, "n": 12345678901234567890123, "f": 1.0 }`
		for range 2 {
			if got, want := must(t, asker, "task", "run", "data.1", "--args", args), `{"z":`+words+`,"n":12345678901234567890123,"f":1.0}`+"\n"; got != want {
				t.Errorf("got %s, want %s", got, want)
			}
		}
		stdin, _ := os.ReadFile(filepath.Join(s.dir, "stdin"))
		if _, err := os.Stat(mark); !errors.Is(err, os.ErrNotExist) || string(stdin) != args || s.runs() != 2 {
			t.Errorf("%d runs, stdin %s, mark %v", s.runs(), stdin, err)
		}
		s.Kill()
		eventually(t, "it is no longer offered", func() bool { return asker.Run(t.Context(), nil, "task", "run", "data.1").Code == 3 })
	})

	t.Run("the largest arguments and result", func(t *testing.T) {
		// The result is a string of 16 MiB, with its quotes.
		serveScript(t, server, "big.1", "pure-calculation", `printf '"'; head -c 16777214 /dev/zero | tr '\0' x; printf '"'`)
		for range 2 {
			args := strings.NewReader(`{"a":"` + strings.Repeat("x", mib-8) + `"}`)
			if o := asker.Run(t.Context(), args, "task", "run", "big.1", "--args", "-"); len(o.Stdout) != 16*mib+1 || o.Stderr != "" {
				t.Errorf("exit %d with %d bytes: %s", o.Code, len(o.Stdout), o.Stderr)
			}
		}
	})

	t.Run("three ways to get no result", func(t *testing.T) {
		fails(t, asker, 3, "nobody serves", "task", "run", "absent.1")
		flaky := serveScript(t, server, "flaky.1", "pure-calculation", `[ -e "$0/open" ] || { echo out of luck >&2; exit 3; }; cat`)
		fails(t, asker, 1, "failed: its command ended with exit status 3\nout of luck", "task", "run", "flaky.1")
		flaky.open(t)
		must(t, asker, "task", "run", "flaky.1")
		serveScript(t, server, "prose.1", "query", "echo hello")
		fails(t, asker, 1, "not JSON", "task", "run", "prose.1")
		slow := serveScript(t, server, "slow.1", "query", gatedEcho)
		fails(t, asker, 4, "task slow.1 timed out", "task", "run", "slow.1", "--timeout", "2s")
		eventually(t, "the command's group is killed", func() bool { return !slow.childLives() })
	})

	t.Run("an action runs on one of two servers", func(t *testing.T) {
		a, b := serveScript(t, server, "act.1", "action", "cat"), serveScript(t, second, "act.1", "action", "cat")
		for range 6 {
			must(t, asker, "task", "run", "act.1")
		}
		if a.runs()+b.runs() != 6 {
			t.Errorf("%d and %d runs", a.runs(), b.runs())
		}
		a, b = serveScript(t, server, "act.2", "action", gatedEcho), serveScript(t, second, "act.2", "action", gatedEcho)
		waiting := startTask(t, asker, "act.2")
		busy, other := whichRuns(t, a, b)
		busy.Kill()
		if taskEnds(t, waiting, 4, "is unknown"); other.runs() != 0 {
			t.Error("the action was tried again")
		}
	})

	t.Run("a query fails over", func(t *testing.T) {
		a, b := serveScript(t, server, "ask.1", "query", gatedEcho), serveScript(t, second, "ask.1", "query", gatedEcho)
		waiting := startTask(t, asker, "ask.1", "--args", `{"a":1}`)
		busy, other := whichRuns(t, a, b)
		other.open(t)
		ok(t, busy.Stop())
		taskEnds(t, waiting, 0, `{"a":1}`)
		eventually(t, "the command's group is killed", func() bool { return !busy.childLives() })
	})

	t.Run("permissions", func(t *testing.T) {
		permit := func(verb string, n *proc.Node, name string) {
			must(t, owner, "members", verb, n.ID, name)
			for _, m := range []*proc.Node{second, server, asker} {
				eventually(t, "all know", func() bool {
					return strings.Contains(strings.Join(memberOf(t, m, n).Permissions, " "), name) == (verb == "grant")
				})
			}
		}
		serveScript(t, server, "kept.1", "pure-calculation", "cat")
		must(t, asker, "task", "run", "kept.1")
		s := serveScript(t, server, "gate.1", "query", gatedEcho)
		waiting := startTask(t, asker, "gate.1")
		eventually(t, "the job starts", s.childLives)
		permit("revoke", asker, "request-tasks")
		taskEnds(t, waiting, 5, "request-tasks")
		eventually(t, "the job ends", func() bool { return !s.childLives() })
		fails(t, asker, 5, "request-tasks", "task", "run", "kept.1")
		permit("grant", asker, "request-tasks")

		waiting = startTask(t, asker, "gate.1")
		eventually(t, "the job starts", s.childLives)
		permit("revoke", server, "provide-tasks")
		taskEnds(t, waiting, 5, "provide-tasks")
		eventually(t, "the server says why it ends", func() bool { return strings.Contains(s.Log(), "provide-tasks") })
		fails(t, server, 5, "provide-tasks", "task", "serve", "new.1", "--type", "query", "--", "cat")
		fails(t, asker, 3, "nobody serves", "task", "run", "kept.1") // its signer no longer counts
		permit("grant", server, "provide-tasks")
	})

	t.Run("an ID that changes its type", func(t *testing.T) {
		s := serveScript(t, asker, "own.1", "pure-calculation", "echo 1")
		must(t, asker, "task", "run", "own.1")
		ok(t, s.Stop())
		serveScript(t, asker, "own.1", "query", "echo 2")
		taskEnds(t, startTask(t, asker, "own.1"), 0, "2")
	})

	t.Run("a calculation runs once, and outlives its server", func(t *testing.T) {
		s := serveScript(t, server, "filter.1", "pure-calculation", gatedEcho)
		var waiting []<-chan proc.Outcome
		for _, n := range []*proc.Node{asker, asker, owner, server} {
			waiting = append(waiting, startTask(t, n, "filter.1", "--args", `{"freq":0.5}`))
		}
		eventually(t, "the job starts", s.childLives)
		s.open(t)
		for _, w := range waiting {
			taskEnds(t, w, 0, `{"freq":0.5}`)
		}
		if s.runs() != 1 {
			t.Errorf("%d runs", s.runs())
		}
		for _, args := range []string{`{"n":9007199254740992}`, `{"n":9007199254740993}`} {
			taskEnds(t, startTask(t, asker, "filter.1", "--args", args), 0, args)
		}
		act := serveScript(t, server, "act.3", "action", gatedEcho)
		acting := startTask(t, asker, "act.3")
		eventually(t, "the action starts", act.childLives)
		server.Kill()
		second.Kill()
		taskEnds(t, acting, 4, "outcome of action act.3 is unknown")
		got := result[client.TaskResult](t, asker, "task", "run", "filter.1", "--args", `{ "freq": 0.50 }`, "--details")
		if string(got.Result) != `{"freq":0.5}` || !got.Cached || got.Server != server.ID || got.Fingerprint != "c6a083d63e775e6a8576b1477a476e93cf895674" {
			t.Errorf("from the cache: %+v", got)
		}
		taskEnds(t, startTask(t, owner, "filter.1", "--args", `{"n":9007199254740993}`), 0, "9007199254740993")
		fails(t, asker, 3, "nobody serves", "task", "run", "filter.1", "--args", `{"freq":0.25}`)
	})

	t.Run("no room in the cache", func(t *testing.T) {
		must(t, owner, "channel", "set", "cache-size", "0")
		serveScript(t, asker, "large.1", "pure-calculation", "cat")
		taskEnds(t, startTask(t, asker, "large.1"), 0, "not cached")
	})

	if taskEnds(t, sleeping, 0, "22"); long.runs() != 1 {
		t.Errorf("the long task ran %d times", long.runs())
	}
}
