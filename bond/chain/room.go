package chain

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/surety-store/surety/internal/room"
)

// roomPoll is how often consensus looks at the reserve, and how soon it starts again.
const roomPoll = 250 * time.Millisecond

var errNoRoom = fmt.Errorf("half of the room kept in reserve is used: %w", syscall.ENOSPC)

// lacksRoom reports whether a value that CometBFT logged or panicked with is an
// error for want of room. It reduces some to text.
func lacksRoom(v any) bool {
	err, ok := v.(error)
	return ok && slices.ContainsFunc([]error{syscall.ENOSPC, syscall.EDQUOT}, func(full error) bool {
		return strings.Contains(err.Error(), full.Error())
	})
}

// withRoom calls consent once the reserve allows, and ends the session when it
// no longer does, which leaves the rest for the removing of files.
func (c *Chain) withRoom(ctx context.Context, consent func() error) error {
	reserve := room.For(c.cfg.Dir)
	if reserve.Low() {
		c.cfg.Log.Warn("the disk is full: the ledger waits for room")
		if reserve.Await(ctx); ctx.Err() != nil {
			return context.Cause(ctx)
		}
		c.cfg.Log.Info("the ledger has room, and goes on")
	}
	watching, stop := context.WithCancel(ctx)
	watched := make(chan struct{})
	go func() {
		defer close(watched)
		for tick := time.Tick(roomPoll); !reserve.Low(); {
			select {
			case <-tick:
			case <-watching.Done():
				return
			}
		}
		c.fail(errNoRoom)
	}()
	defer func() { stop(); <-watched }()
	return consent()
}

// outlasts reports whether a new session can follow one that ended for want of
// room, and makes some for it. CometBFT's log is the one file whose writes
// cannot wait; each session begins by mending it.
func (c *Chain) outlasts(cause error) bool {
	if !lacksRoom(cause) || c.replica != nil && c.disk.db.failed.Load() {
		return false
	}
	select {
	case <-time.After(roomPoll):
		room.For(c.cfg.Dir).Ease()
	case <-c.life.Done():
	}
	return true
}
