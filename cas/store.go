package cas

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
)

// The store's folders, under the home.
const (
	indexDir = "index"
	sha1Dir  = "sha1"
	cidDir   = "cid"
	treesDir = "trees"
	tmpDir   = "tmp"
)

// indexReserve is the room that is left free for the index, which cannot work on a full disk.
const indexReserve = 16 << 20

func storeDirs() []string { return []string{indexDir, sha1Dir, cidDir, treesDir, tmpDir} }

// Options are the options of Open.
type Options struct {
	Log   *slog.Logger
	Quota int64 // the most bytes that the store may take; 0 is no limit
}

// Store keeps objects on disk. It is safe for concurrent use.
type Store struct {
	home  string
	quota int64
	log   *slog.Logger
	db    *kv.DB
	busy  keyedLock // fetches, lay-outs and checks of shared files

	// sweeping admits one sweep at a time, so that while it runs the
	// references of other sets can only grow. It is taken before the others.
	sweeping sync.Mutex
	garbage  int64 // inline bytes deleted since the last compaction

	// blocks is held for reading to add references to blocks, and for writing
	// to count and drop them.
	blocks sync.RWMutex

	// mu guards root records, claims, the final names and the fields below.
	// It is never held during a sync.
	mu       sync.Mutex
	lastSet  setID
	replaced int // how often an object got a new set
	watchers map[chan struct{}]bool
	fresh    map[cid.Cid]freshCopy
}

// Open opens or makes the store in home, clears what crashed puts left and
// keeps partial fetches. The caller sees to it that only one process does so.
func Open(home string, o Options) (*Store, error) {
	s, err := open(home, o)
	if err != nil {
		return nil, fmt.Errorf("open the store in %q: %w", home, err)
	}
	return s, nil
}

func open(home string, o Options) (*Store, error) {
	home, err := filepath.Abs(home)
	if err != nil {
		return nil, err
	}
	for _, dir := range storeDirs() {
		if err := durable.MkdirAll(filepath.Join(home, dir), 0o700); err != nil {
			return nil, err
		}
	}
	log := o.Log
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	db, err := kv.Open(filepath.Join(home, indexDir), log)
	if err != nil {
		return nil, err
	}
	s := &Store{home: home, log: log, db: db, quota: o.Quota, watchers: map[chan struct{}]bool{}, fresh: map[cid.Cid]freshCopy{}}
	if err := s.load(); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	if err := s.clearCrashed(); err != nil {
		// What is held can still be read, and the next start tries again.
		log.Warn("cannot clear the remains of interrupted work", "error", err)
	}
	return s, nil
}

func (s *Store) load() error {
	version, ok, err := s.db.Get(versionKey)
	switch {
	case err != nil:
		return err
	case !ok:
		var b kv.Batch
		b.Put(versionKey, []byte(formatVersion))
		return s.db.Write(&b)
	case string(version) != formatVersion:
		return fault.Invalid.Errorf("it has format %q and this program reads %q: upgrade Surety", version, formatVersion)
	}
	last, _, err := s.db.Get(lastSetKey)
	s.lastSet = setID(last)
	return err
}

// Close closes the index. Calls that are still running fail, and lose nothing
// that was acknowledged.
func (s *Store) Close() error { return s.db.Close() }

func (s *Store) path(parts ...string) string {
	return filepath.Join(s.home, filepath.Join(parts...))
}

// keyedLock is a lock for each key. The zero value is ready.
type keyedLock struct {
	held sync.Map // from the key to a channel that is closed on unlocking
}

// try takes the lock, or returns a channel that is closed when it is released.
func (l *keyedLock) try(key string) (unlock func(), released <-chan struct{}) {
	mine := make(chan struct{})
	if other, taken := l.held.LoadOrStore(key, mine); taken {
		released, _ := other.(chan struct{})
		return nil, released
	}
	return func() { l.held.Delete(key); close(mine) }, nil
}

func (l *keyedLock) lock(ctx context.Context, key string) (unlock func(), err error) {
	for {
		unlock, released := l.try(key)
		if unlock != nil {
			return unlock, nil
		}
		select {
		case <-released:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// meter adds up the progress of several goroutines.
type meter struct {
	report      Progress
	mu          sync.Mutex
	done, total int64
}

func (m *meter) add(n int) {
	if m.report == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.done += int64(n); m.total >= 0 {
		m.total = max(m.total, m.done)
	}
	m.report(m.done, m.total)
}

// Write counts p.
func (m *meter) Write(p []byte) (int, error) {
	m.add(len(p))
	return len(p), nil
}

// finish reports that all of size bytes are done.
func (m *meter) finish(size int64) {
	if m.report != nil {
		m.report(size, size)
	}
}

// openFile opens a file for reading and does not hang if it has become a pipe.
func openFile(path string, flags int) (*os.File, error) {
	return os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|flags, 0)
}
