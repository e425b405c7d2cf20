package cas

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/driver"
	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/durable"
)

// The store's folders, under the home.
const (
	indexDir      = "index"
	sha1Dir       = "sha1"
	cidDir        = "cid"
	packsDir      = "packs"
	recordsDir    = "records"
	quarantineDir = "quarantine"
	treesDir      = "trees"
	tmpDir        = "tmp"
)

func storeDirs() []string {
	return []string{indexDir, sha1Dir, cidDir, packsDir, recordsDir, quarantineDir, treesDir, tmpDir}
}

// Options are the options of Open.
type Options struct {
	Log   *slog.Logger
	Quota int64 // the most that Used may reach; 0 is no limit
	// Bucket, if set, is where the store's files lie in place of the home:
	// s3://BUCKET/PREFIX?endpoint=URL&region=REGION. Owner then names this node,
	// and a bucket that another owner uses is refused.
	Bucket, Owner string
	// Brief says that the store is opened for one command, which may only read.
	// An index that was closed in good order is then readied for writes at the first.
	Brief bool

	shelf driver.Driver // stands in for the bucket
}

// Store keeps objects on disk or in a bucket. It is safe for concurrent use.
type Store struct {
	home   string
	log    *slog.Logger
	db     *kv.DB
	seal   seal
	space  *space
	shelf  driver.Driver
	remote bool   // the shelf is a bucket
	bucket string // its URL, for messages
	syncs  disk.SyncGroup
	spans  SpanChecker
	passes passes
	// busy has the locks of fetches, lay-outs and checks of shared files, and
	// under those the locks of records or of copies.
	busy keyedLock

	commits commitGroup

	life  context.Context // of the requests that no caller's context bounds
	close func() error

	// mu guards root records, claims and the fields below. It is never held
	// while a file is touched.
	mu       sync.Mutex
	counts   counts
	replaced int // how often an object got a new set
	watchers map[chan struct{}]bool
	fresh    map[cid.Cid]freshCopy
	arriving map[string]*Arriving // by the name of the fetch
}

// Open opens or makes the store in home, clears what crashed puts left and keeps
// partial fetches. An index that is missing or damaged is rebuilt first. The
// caller sees to it that only one process has the store open.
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
	life, end := context.WithCancel(context.Background())
	s := &Store{
		home: home, log: o.Log, life: life, space: newSpace(home, o.Quota), passes: newPasses(),
		watchers: map[chan struct{}]bool{}, fresh: map[cid.Cid]freshCopy{}, arriving: map[string]*Arriving{},
	}
	if s.log == nil {
		s.log = slog.New(slog.DiscardHandler)
	}
	if err := s.openShelf(o); err != nil {
		end()
		return nil, err
	}
	indexed, err := s.openIndex(o.Brief)
	if err != nil {
		end()
		return nil, errors.Join(err, s.shelf.Close())
	}
	s.close = sync.OnceValue(func() error {
		end()
		return errors.Join(s.closeIndex(), s.shelf.Close())
	})
	if err := s.start(o, indexed); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Store) start(o Options, indexed bool) error {
	indexed, reached, err := s.attach(o, indexed)
	if err != nil {
		return err
	}
	err = s.clearCrashed()
	if !indexed {
		if err := s.rebuild(); err != nil {
			return err
		}
	}
	if reached {
		err = errors.Join(err, s.catchUp(s.life))
	}
	if err != nil {
		// What is held can still be read, and the next start tries again.
		s.log.Warn("cannot clear the remains of interrupted work", "error", err)
	}
	return nil
}

// Close closes the store. Calls that are still running fail, and lose nothing
// that was acknowledged.
func (s *Store) Close() error { return s.close() }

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

// lockAll waits for the locks of several keys, which it takes in their order so
// that two callers cannot each wait for the other.
func (l *keyedLock) lockAll(keys ...string) (unlock func()) {
	var unlocks []func()
	for _, key := range slices.Compact(slices.Sorted(slices.Values(keys))) {
		unlock, _ := l.lock(context.Background(), key) // it fails only with its context
		unlocks = append(unlocks, unlock)
	}
	return func() {
		for _, unlock := range unlocks {
			unlock()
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
