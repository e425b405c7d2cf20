package disk

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sync"
	"syscall"
)

// SyncGroup lets concurrent callers share syncs: while one round is under way,
// all who arrive gather for the next. The zero value is ready.
type SyncGroup struct {
	mu            sync.Mutex
	running, next *round
}

type round struct {
	paths map[string]bool
	done  chan struct{}
	err   error
}

// Sync makes files and folders durable. It passes over those that are gone.
func (g *SyncGroup) Sync(paths ...string) error {
	if len(paths) == 0 || len(paths) > manyFiles { // so many would keep the others waiting
		return syncAll(paths, true)
	}
	g.mu.Lock()
	r, before := g.next, g.running
	leads := r == nil
	if leads {
		r = &round{paths: map[string]bool{}, done: make(chan struct{})}
		g.next = r
	}
	for _, path := range paths {
		r.paths[path] = true
	}
	g.mu.Unlock()
	if !leads {
		<-r.done
		return r.err
	}
	if before != nil {
		<-before.done
	}
	g.mu.Lock()
	g.running, g.next = r, nil
	g.mu.Unlock()
	r.err = syncAll(slices.Collect(maps.Keys(r.paths)), true)
	close(r.done)
	return r.err
}

// RemoveFolder removes dir if it is an empty folder.
func RemoveFolder(dir string) error { return os.NewSyscallError("rmdir", syscall.Rmdir(dir)) }

func gone(err error) bool { return errors.Is(err, fs.ErrNotExist) }
