package chain

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"syscall"

	cmtlog "github.com/cometbft/cometbft/libs/log"
)

// logger takes CometBFT's log. Its debug and info lines, dozens for each
// block, are dropped, and errors that are routine go to slog's debug level.
type logger struct {
	chain   *Chain
	session context.Context
	quiet   bool // all errors are routine, as are those about connections
}

func (logger) Debug(string, ...any)        {}
func (logger) Info(string, ...any)         {}
func (l logger) With(...any) cmtlog.Logger { return l }

func (l logger) Warn(msg string, keyvals ...any) { l.chain.cfg.Log.Debug(msg, keyvals...) }

func (l logger) Error(msg string, keyvals ...any) {
	switch {
	case strings.HasPrefix(msg, "CONSENSUS FAILURE") && len(keyvals) >= 2:
		// The log is the only place where CometBFT tells why consensus died.
		l.chain.fail(fmt.Errorf("consensus failed: %w", panicError(keyvals[1])))
		l.chain.cfg.Log.Debug(msg, keyvals...)
	case l.session.Err() == nil && slices.ContainsFunc(keyvals, lacksRoom):
		// CometBFT would go on with a log that takes no more writes.
		l.chain.fail(fmt.Errorf("%s: %w", msg, syscall.ENOSPC))
	case l.quiet || routine(msg) || l.session.Err() != nil: // the error that ended it is told elsewhere
		l.chain.cfg.Log.Debug(msg, keyvals...)
	default:
		l.chain.cfg.Log.Error("ledger: "+msg, keyvals...)
	}
}

// routine reports whether an error comes with restarts and lagging peers.
func routine(msg string) bool {
	switch msg {
	case "failed signing vote", "propose step; failed signing proposal", // the signer refuses a step it has passed
		"Failed to load block meta", "Could not load part", // pruned just now
		"failed to process message": // a vote or part from another round
		return true
	}
	return false
}
