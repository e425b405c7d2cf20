package e2e

import (
	"context"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/data"
	"github.com/surety-store/surety/sim/internal/proc"
)

const mib = 1 << 20

var (
	large  = flag.Bool("large", false, "move a 1 GiB file and all of Go's source tree")
	binary string
)

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "surety-e2e-")
	if err != nil {
		panic(err)
	}
	binary = filepath.Join(dir, "surety")
	code := 1
	if out, err := exec.CommandContext(context.Background(), "go", "build", "-o", binary, "../../cmd/surety").CombinedOutput(); err != nil {
		fmt.Printf("build: %v\n%s", err, out)
	} else {
		code = m.Run()
	}
	_ = os.RemoveAll(dir)
	os.Exit(code)
}

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	for deadline := time.Now().Add(3 * time.Minute); !cond(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

// tempDir is t.TempDir for trees with read-only folders in them.
func tempDir(t *testing.T) string {
	dir := t.TempDir()
	t.Cleanup(func() {
		_ = filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
			if err == nil && d.IsDir() {
				_ = os.Chmod(path, 0o700)
			}
			return nil
		})
	})
	return dir
}

// newHome returns a home on which no node runs yet.
func newHome(t *testing.T) *proc.Node {
	t.Helper()
	n, err := proc.Init(t.Context(), binary, filepath.Join(tempDir(t), "home"))
	ok(t, err)
	t.Cleanup(func() {
		if n.Kill(); t.Failed() && n.Process != nil {
			t.Logf("log of %s:\n%s", n.ID, n.Log())
		}
	})
	return n
}

func newNode(t *testing.T) *proc.Node {
	t.Helper()
	n := newHome(t)
	ok(t, n.Start(t.Context()))
	return n
}

// newChannel returns running providers, the owner first, and members.
func newChannel(t *testing.T, providers, members int) (p, m []*proc.Node) {
	t.Helper()
	owner := newNode(t)
	must(t, owner, "channel", "create", "lab")
	all := []*proc.Node{owner}
	for _, role := range slices.Concat(slices.Repeat([]string{"provider"}, providers-1), slices.Repeat([]string{"member"}, members)) {
		n := newNode(t)
		ok(t, owner.Admit(t.Context(), n, role))
		all = append(all, n)
	}
	return all[:providers], all[providers:]
}

// must gives a command that must succeed, and returns its output.
func must(t *testing.T, n *proc.Node, args ...string) string {
	t.Helper()
	o := n.Run(t.Context(), nil, args...)
	if o.Code != 0 {
		t.Fatalf("surety %q: exit %d: %s", args, o.Code, o.Stderr)
	}
	return o.Stdout
}

func result[R any](t *testing.T, n *proc.Node, args ...string) R {
	t.Helper()
	r, err := proc.JSON[R](t.Context(), n, args...)
	ok(t, err)
	return r
}

// fails checks a command's exit code, and that its message has the words.
func fails(t *testing.T, n *proc.Node, code int, words string, args ...string) {
	t.Helper()
	if o := n.Run(t.Context(), nil, args...); o.Code != code || !strings.Contains(o.Stderr, words) {
		t.Errorf("surety %q: exit %d, want %d with %q:\n%s", args, o.Code, code, words, o.Stderr)
	}
}

func newFile(t *testing.T, seed, size int64) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "data.bin")
	ok(t, data.Write(path, seed, size))
	return path
}

// getsBack checks that get -o gives a copy of the original.
func getsBack(t *testing.T, n *proc.Node, uri, original string) {
	t.Helper()
	out := filepath.Join(t.TempDir(), "out")
	must(t, n, "get", uri, "-o", out)
	ok(t, data.Same(original, out))
	ok(t, os.RemoveAll(out))
}

func awaitHolders(t *testing.T, n *proc.Node, uri string, want int) {
	t.Helper()
	eventually(t, "all holders accept", func() bool {
		f, _ := proc.JSON[client.File](t.Context(), n, "stat", uri)
		return len(f.Holders) == want
	})
}

// bytesUnder adds up the sizes of the files under dir.
func bytesUnder(dir string) (total int64) {
	_ = filepath.WalkDir(dir, func(_ string, d fs.DirEntry, err error) error {
		if err == nil && d.Type().IsRegular() {
			if info, err := d.Info(); err == nil {
				total += info.Size()
			}
		}
		return nil
	})
	return total
}

func flip(t *testing.T, path string, offset int) {
	t.Helper()
	content, err := os.ReadFile(path)
	ok(t, err)
	content[offset] ^= 1
	ok(t, os.Chmod(path, 0o600))
	ok(t, os.WriteFile(path, content, 0o600))
}
