// Package pebbledir opens a Pebble database so that it outlasts a full disk,
// and so that a missing or truncated file is an error and never a silent loss.
package pebbledir

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/room"
)

// Open opens or makes the database in dir, setting the file system, logger, scheduler
// and listener in opts. A damaged one is fault.Corrupt, and keeps its data files.
// If damage is met later, damaged is called with it, unless it is nil.
//
// On a full disk, writes draw on room.For(dir) and then wait.
func Open(dir string, opts *pebble.Options, log *slog.Logger, damaged func(error)) (db *pebble.DB, err error) {
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	files := &fileSystem{FS: vfs.Default, reserve: room.For(dir), inventory: inventory{dir: dir}}
	log = log.With("folder", dir)
	opts.FS, opts.Logger = files, logger{log}
	// The usual scheduler is this one with a ticker of 100 ms, which would be a third of
	// an idle node's work. The ticker only looks for a rise in the number of merges that
	// may run at once, which each flush and each merge's end finds too.
	opts.Experimental.CompactionScheduler = pebble.NewConcurrencyLimitSchedulerWithNoPeriodicGrantingForTest()
	opts.EventListener = &pebble.EventListener{
		DataCorruption: func(info pebble.DataCorruptionInfo) {
			if damaged != nil {
				damaged(fault.Corrupt.Errorf("%s is damaged: %w", info.Path, info.Details))
			}
		},
		BackgroundError: func(err error) {
			if !room.IsFull(err) { // which the reserve has logged
				log.Error("a database's upkeep failed", "err", err)
			}
		},
	}
	defer func() {
		if r := recover(); r != nil {
			db, err = nil, fault.Corrupt.Errorf("%s is damaged: %v", dir, r)
		}
	}()
	db, err = pebble.Open(dir, opts)
	// An error of the system, such as a lack of permission, is no damage.
	_, system := errors.AsType[syscall.Errno](err)
	if err != nil && files.checked && (!system || errors.Is(err, fs.ErrNotExist)) {
		return nil, fault.Corrupt.Errorf("%s is damaged: %s", dir, err.Error())
	}
	return db, err
}

// Explain gives fault.Corrupt to the error of a read that met damage.
func Explain(err error) error {
	if pebble.IsCorruptionError(err) {
		return fault.Corrupt.Errorf("%w", err)
	}
	return err
}

// logger keeps Pebble's routine messages out of the node's log.
type logger struct{ log *slog.Logger }

func (logger) Infof(string, ...any) {}

func (l logger) Errorf(format string, args ...any) {
	l.log.Error("database", "err", fmt.Sprintf(format, args...))
}

// Fatalf must not return: Pebble calls it when it can no longer keep its promises.
func (l logger) Fatalf(format string, args ...any) {
	l.Errorf(format, args...)
	panic("database: " + fmt.Sprintf(format, args...))
}
