package tasks

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"time"
)

const (
	// stderrTail is how many bytes of a command's stderr its failure carries.
	stderrTail = 2 << 10
	// pipeWait is how long what a command left running may hold its output open.
	pipeWait = time.Second
)

// Execute runs a command, without a shell, as a function of the given type:
// args is its stdin, and its stdout the result. When ctx ends, the command's
// process group is killed. The error is for the asker to read.
func Execute(ctx context.Context, command []string, kind string, args []byte) ([]byte, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stdout, stderr := &capped{overflow: cancel}, &tail{}
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = bytes.NewReader(args), stdout, stderr
	cmd.SysProcAttr, cmd.WaitDelay = ownGroup(), pipeWait
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }

	// Linux signals the command when the thread that started it ends.
	runtime.LockOSThread()
	err := cmd.Run()
	runtime.UnlockOSThread()

	var result []byte
	switch {
	case ctx.Err() != nil:
		err = context.Cause(ctx)
	case err != nil && !errors.Is(err, exec.ErrWaitDelay):
		err = fmt.Errorf("its command ended with %w", err)
	default:
		result, err = tidyOutput(kind, stdout.data)
	}
	if words := strings.TrimSpace(strings.ToValidUTF8(string(stderr.data), "")); err != nil && words != "" {
		err = fmt.Errorf("%w\n%s", err, strings.NewReplacer("\t", "    ", "\r\n", "\n").Replace(words))
	}
	return result, err
}

// capped keeps up to MaxResult bytes.
type capped struct {
	data     []byte
	overflow func(error)
}

func (c *capped) Write(p []byte) (int, error) {
	if len(c.data)+len(p) > MaxResult {
		c.overflow(errResultTooLarge)
	} else {
		c.data = append(c.data, p...)
	}
	return len(p), nil
}

// tail keeps the last stderrTail bytes.
type tail struct{ data []byte }

func (t *tail) Write(p []byte) (int, error) {
	t.data = append(t.data, p...)
	t.data = t.data[max(0, len(t.data)-stderrTail):]
	return len(p), nil
}
