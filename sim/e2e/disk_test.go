//go:build linux

package e2e

import (
	"errors"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

var (
	system  = flag.Bool("system", false, "run the tests that mount a file system")
	mounted = flag.Bool("own-mounts", false, "set by those tests, for their copy in a mount namespace")
)

func TestFullDisk(t *testing.T) {
	switch {
	case *mounted:
		t.Run("WithReserve", testWithReserve)
		t.Run("WithoutReserve", testWithoutReserve)
		return
	case !*system:
		t.Skip("it mounts a file system: use make test-system")
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestFullDisk$", "-test.v", "-test.timeout=10m", "-own-mounts")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	// Go makes the new namespace's mounts private.
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if os.Getuid() != 0 {
		cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
	}
	if err := cmd.Start(); err != nil {
		t.Skipf("this user cannot have a mount namespace: %v", err)
	}
	ok(t, cmd.Wait())
}

// smallDisk has a channel's only provider on it, and a member beside it.
type smallDisk struct {
	*proc.Node
	dir    string
	member *proc.Node
	feed   string
}

func newSmallDisk(t *testing.T) smallDisk {
	d := smallDisk{dir: t.TempDir()}
	if err := syscall.Mount("tmpfs", d.dir, "tmpfs", 0, "size=96m"); err != nil {
		t.Skipf("this user cannot mount a tmpfs: %v", err)
	}
	t.Cleanup(func() { ok(t, syscall.Unmount(d.dir, syscall.MNT_DETACH)) })
	n, err := proc.Init(t.Context(), binary, filepath.Join(d.dir, "home"))
	ok(t, err)
	ok(t, os.Symlink(filepath.Join(t.TempDir(), "log"), filepath.Join(n.Home, "node.log")))
	ok(t, n.Start(t.Context()))
	t.Cleanup(func() {
		if n.Kill(); t.Failed() {
			t.Log(n.Log())
		}
	})
	must(t, n, "channel", "create", "lab")
	d.Node, d.member = n, newNode(t)
	ok(t, n.Admit(t.Context(), d.member, "member"))
	d.feed = result[client.Feed](t, n, "feed", "create", "readings").URI
	appends(t, n, d.feed, "1\n", 0)
	return d
}

// fill takes every free byte, as another program would.
func (d smallDisk) fill(t *testing.T) {
	t.Helper()
	f, err := os.OpenFile(filepath.Join(d.dir, "filler"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	ok(t, err)
	defer f.Close()
	for block := make([]byte, mib); err == nil; {
		_, err = f.Write(block)
	}
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
}

// exhaust takes the node's reserve too.
func (d smallDisk) exhaust(t *testing.T) {
	t.Helper()
	eventually(t, "the ballast is gone", func() bool {
		ballast := filepath.Join(d.Home, "ballast")
		ok(t, os.Truncate(ballast, 0))
		d.fill(t)
		info, err := os.Stat(ballast)
		return err == nil && info.Size() == 0
	})
}

func (d smallDisk) free(t *testing.T) { ok(t, os.Remove(filepath.Join(d.dir, "filler"))) }

func (d smallDisk) put(t *testing.T, args ...string) string {
	t.Helper()
	return strings.TrimSpace(must(t, d.Node, append([]string{"put", "--timeout", "1m"}, args...)...))
}

func (d smallDisk) paused(t *testing.T) bool {
	return slices.ContainsFunc(result[client.Status](t, d.Node, "status", "--timeout", "1m").Channels[0].Warnings,
		func(w string) bool { return strings.Contains(w, "disk is full") })
}

func testWithReserve(t *testing.T) {
	d := newSmallDisk(t)
	kept, later := newFile(t, 1, 2*mib), newFile(t, 2, 2*mib)
	uri, online := d.put(t, kept), d.put(t, newFile(t, 3, 2*mib))
	offline, inline := d.put(t, "--local", newFile(t, 4, 2*mib)), d.put(t, "--local", newFile(t, 5, 100))

	d.fill(t)
	fails(t, d.Node, 5, "is full", "put", later)
	appends(t, d.Node, d.feed, "2\n", 5, "is full")
	getsBack(t, d.member, uri, kept)
	// Each of the ledger's files meets the full disk in its turn.
	for range 8 {
		d.fill(t)
		must(t, d.Node, "invite", "--timeout", "1m")
	}
	for _, command := range [][]string{{"rm", online, "--timeout", "1m"}, {"gc"}} {
		d.fill(t)
		must(t, d.Node, command...)
	}
	d.free(t)
	appends(t, d.Node, d.feed, "2\n", 0)
	d.put(t, later)

	d.fill(t)
	ok(t, d.Stop())
	for _, command := range [][]string{{"status"}, {"rm", inline}, {"rm", offline}, {"gc"}} {
		d.fill(t)
		must(t, d.Node, command...)
	}
	fails(t, d.Node, 3, "", "rm", offline)
	for range 2 { // after a clean stop, and after a crash
		d.Kill()
		d.fill(t)
		ok(t, d.Start(t.Context()))
		getsBack(t, d.Node, uri, kept)
		readsFeed(t, d.Node, "1\n2\n", d.feed)
	}
	d.free(t)
	d.put(t, newFile(t, 6, mib))
}

func testWithoutReserve(t *testing.T) {
	d := newSmallDisk(t)
	kept := newFile(t, 1, 2*mib)
	uri := d.put(t, kept)
	stall := func() {
		d.exhaust(t)
		fails(t, d.Node, 4, "", "invite", "--timeout", "1s")
		eventually(t, "status tells of the full disk", func() bool { return d.paused(t) })
		getsBack(t, d.Node, uri, kept)
		readsFeed(t, d.Node, "1\n", d.feed)
	}
	stall()
	d.free(t)
	d.put(t, newFile(t, 2, mib))
	if d.paused(t) {
		t.Error("the warning outlasts the full disk")
	}

	stall()
	if exit, _ := errors.AsType[*exec.ExitError](d.Stop()); exit != nil && exit.ExitCode() != 5 || !strings.Contains(d.Log(), "stopped") {
		t.Fatalf("SIGTERM: %v", exit)
	}
	eventually(t, "a command has no room", func() bool { // the first few free the databases' old files
		d.exhaust(t)
		o := d.Run(t.Context(), nil, "ls")
		if o.Code != 0 && (o.Code != 5 || !strings.Contains(o.Stderr, "is full")) {
			t.Fatalf("ls: exit %d: %s", o.Code, o.Stderr)
		}
		return o.Code != 0
	})
	d.free(t)
	ok(t, d.Start(t.Context()))
	getsBack(t, d.Node, uri, kept)
	appends(t, d.Node, d.feed, "2\n", 0)
	d.put(t, newFile(t, 3, mib))
}
