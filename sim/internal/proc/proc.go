// Package proc drives the real binary: nodes as processes on loopback, and
// commands as a user would give them. Tests and benchmarks share it.
package proc

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/port"
)

// patience bounds every wait for a condition. It is far above what any needs.
const patience = 2 * time.Minute

// Node is a home, and the process that runs on it, if any.
type Node struct {
	Binary, Home string
	ID           string
	// Within, if set, is a command that runs each of the node's, as in a network namespace.
	Within []string
	// Flags are added to those of `surety run`.
	Flags []string
	// Port is where it listens, from its first start on.
	Port int
	*Process
}

// Outcome is what a command did.
type Outcome struct {
	Code           int
	Stdout, Stderr string
}

// Init makes a home.
func Init(ctx context.Context, binary, home string) (*Node, error) {
	n := &Node{Binary: binary, Home: home}
	status, err := JSON[client.Status](ctx, n, "init")
	n.ID = status.Node
	return n, err
}

// Command returns a command on the node's home, not yet started.
func (n *Node) Command(ctx context.Context, args ...string) *exec.Cmd {
	line := slices.Concat(n.Within, []string{n.Binary, "--home", n.Home}, args)
	return exec.CommandContext(ctx, line[0], line[1:]...)
}

// Run gives a command, with stdin if it is not nil, and waits for it.
func (n *Node) Run(ctx context.Context, stdin io.Reader, args ...string) Outcome {
	var stdout, stderr bytes.Buffer
	cmd := n.Command(ctx, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		return Outcome{Code: -1, Stderr: err.Error()}
	}
	return Outcome{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// JSON gives a command that must succeed, and decodes its result.
func JSON[R any](ctx context.Context, n *Node, args ...string) (result R, _ error) {
	o := n.Run(ctx, nil, append([]string{"--json"}, args...)...)
	if o.Code != 0 {
		return result, fmt.Errorf("surety %s on %s: exit %d: %s", args[0], filepath.Base(n.Home), o.Code, o.Stderr)
	}
	return result, json.Unmarshal([]byte(o.Stdout), &result)
}

// Start runs the node on loopback, and returns once it answers. It logs to
// node.log in its home.
func (n *Node) Start(ctx context.Context) (err error) {
	if n.Port == 0 {
		if n.Port, err = port.Free(); err != nil {
			return err
		}
	}
	cmd := n.Command(context.WithoutCancel(ctx), "run",
		"--listen", fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", n.Port), "--listen", fmt.Sprintf("/ip4/127.0.0.1/udp/%d/quic-v1", n.Port))
	cmd.Args = append(cmd.Args, n.Flags...)
	if n.Process, err = Spawn(cmd, filepath.Join(n.Home, "node.log")); err != nil {
		return err
	}
	return n.Await(ctx, func() bool {
		c, err := client.Open(n.Home)
		if err != nil {
			return false
		}
		defer c.Close()
		if n.Within != nil { // its API may be out of this process's reach
			status, err := JSON[client.Status](ctx, n, "status")
			return err == nil && status.Running
		}
		status, err := c.Status(ctx)
		return err == nil && status.Running
	})
}

// Admit has another running node join this one's channel.
func (n *Node) Admit(ctx context.Context, other *Node, role string) error {
	invite, err := JSON[client.Invite](ctx, n, "invite", "--role", role)
	if err == nil {
		_, err = JSON[client.Channel](ctx, other, "join", invite.Token)
	}
	return err
}

// Process is a server that this program started.
type Process struct {
	cmd    *exec.Cmd
	log    string
	exited chan struct{}
	err    error
}

// Spawn starts cmd with its output appended to the file log.
func Spawn(cmd *exec.Cmd, log string) (*Process, error) {
	out, err := os.OpenFile(log, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return nil, err
	}
	defer out.Close()
	cmd.Stdout, cmd.Stderr = out, out
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &Process{cmd: cmd, log: log, exited: make(chan struct{})}
	go func() {
		p.err = cmd.Wait()
		close(p.exited)
	}()
	return p, nil
}

// Await polls until ready is true, and fails if the process ends first.
func (p *Process) Await(ctx context.Context, ready func() bool) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for !ready() {
		select {
		case <-p.exited:
			return fmt.Errorf("%s ended (%w):\n%s", p.cmd.Path, p.err, p.Log())
		case <-ctx.Done():
			return fmt.Errorf("waiting on %s: %w:\n%s", p.cmd.Path, ctx.Err(), p.Log())
		case <-time.After(10 * time.Millisecond):
		}
	}
	return nil
}

// Log returns what the process has written.
func (p *Process) Log() string {
	text, _ := os.ReadFile(p.log) // for a failure's message
	return string(text)
}

// PID returns the process's ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends a signal to the process.
func (p *Process) Signal(s syscall.Signal) error { return p.cmd.Process.Signal(s) }

// Stop sends SIGTERM, and returns how the process ended.
func (p *Process) Stop() error {
	_ = p.Signal(syscall.SIGTERM) // it may have ended already
	select {
	case <-p.exited:
		return p.err
	case <-time.After(patience):
		p.Kill()
		return errors.New("the process did not stop on SIGTERM")
	}
}

// Kill is kill -9. It does nothing to a process that has ended or never began.
func (p *Process) Kill() {
	if p != nil {
		_ = p.Signal(syscall.SIGKILL)
		<-p.exited
	}
}
