package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"syscall"
)

// isolated is set in the environment once the benchmark has its own network.
const isolated = "SURETY_BENCH_ISOLATED"

// isolate starts this program again in a new network namespace, where nothing else
// adds to loopback's counters, and where it may make more namespaces.
func isolate(ctx context.Context) error {
	if os.Getenv(isolated) != "" {
		return loopbackUp(ctx)
	}
	line := []string{"unshare", "--net"}
	if os.Getuid() != 0 {
		line = append(line, "--map-current-user", "--keep-caps")
	}
	try := exec.CommandContext(ctx, line[0], append(line[1:], "true")...)
	if err := execute(try); err != nil {
		return fmt.Errorf("cannot make a network namespace: %w\nuse Linux with util-linux, and be root or allow user namespaces", err)
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	return syscall.Exec(try.Path, slices.Concat(line, []string{self}, os.Args[1:]), append(os.Environ(), isolated+"=1"))
}

func loopbackUp(ctx context.Context) error {
	return execute(exec.CommandContext(ctx, "ip", "link", "set", "lo", "up"))
}

var loopbackPattern = regexp.MustCompile(`\blo:\s*(\d+)`)

// loopbackBytes returns all that the benchmark's processes have sent each other, with IP's and TCP's headers.
func loopbackBytes() (int64, error) {
	table, err := os.ReadFile("/proc/thread-self/net/dev")
	if err != nil {
		return 0, err
	}
	match := loopbackPattern.FindSubmatch(table)
	if match == nil {
		return 0, fmt.Errorf("the kernel has no counter for loopback in:\n%s", table)
	}
	return strconv.ParseInt(string(match[1]), 10, 64)
}

// namespace is a further network namespace, which a thread of this process keeps.
type namespace struct {
	// within is a command that runs another there.
	within []string
	calls  chan func()
}

func newNamespace(ctx context.Context) (*namespace, error) {
	ns := &namespace{calls: make(chan func())}
	go func() {
		runtime.LockOSThread() // and never unlocked, so the thread runs nothing else
		for call := range ns.calls {
			call()
		}
	}()
	err := ns.do(func() error {
		path, err := unshareNetwork()
		if err != nil {
			return fmt.Errorf("make a network namespace: %w", err)
		}
		ns.within = []string{"nsenter", "--net=" + path}
		return loopbackUp(ctx)
	})
	if err != nil {
		ns.close()
		return nil, err
	}
	return ns, nil
}

// do calls fn on the thread. The sockets that it opens stay in the namespace.
func (ns *namespace) do(fn func() error) error {
	result := make(chan error)
	ns.calls <- func() { result <- fn() }
	return <-result
}

func (ns *namespace) close() { close(ns.calls) }
