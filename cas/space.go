package cas

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"syscall"

	"github.com/dustin/go-humanize"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/internal/fault"
)

// The store leaves maxReserve bytes free for the index and the ledger, or one
// part in reserveShare of the file system if that is less.
const (
	maxReserve   = 128 << 20
	reserveShare = 20
)

const howToMakeRoom = "free some with `surety rm` or `surety gc`"

// ErrFull matches the error of a write for which the disk or the quota has no
// room. Its kind is fault.Refused.
var ErrFull = fault.Refused.Errorf("the store is full")

// space accounts for the bytes that the store has, and those that it is about to write.
type space struct {
	home           string
	quota, reserve int64
	free           func() int64 // on the home's disk

	mu        sync.Mutex
	stored    int64 // under final names
	temporary int64 // in grants, partial fetches and partial uploads
	unwritten int64 // the part of the grants that the disk has yet to see
	partial   map[string]int64
}

func newSpace(home string, quota int64) *space {
	return &space{
		home: home, quota: quota, reserve: min(maxReserve, disk.Capacity(home)/reserveShare),
		free: func() int64 { return disk.Free(home) }, partial: map[string]int64{},
	}
}

// Used returns the bytes that count toward the quota: files, packs, laid-out
// copies, partial fetches and uploads, and writes in flight.
func (s *Store) Used() int64 {
	s.space.mu.Lock()
	defer s.space.mu.Unlock()
	return s.space.used()
}

// Room returns how many more bytes can be written.
func (s *Store) Room() int64 {
	sp, free := s.space, s.space.free()
	sp.mu.Lock()
	defer sp.mu.Unlock()
	room := free - sp.reserve - sp.unwritten
	if sp.quota > 0 {
		room = min(room, sp.quota-sp.used())
	}
	return max(room, 0)
}

func (sp *space) used() int64 { return sp.stored + sp.temporary }

func (sp *space) setStored(size int64) {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	sp.stored = size
}

// setPartial notes what a partial fetch or upload has left on the disk.
func (sp *space) setPartial(name string, size int64) {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	sp.temporary += size - sp.partial[name]
	if sp.partial[name] = size; size == 0 {
		delete(sp.partial, name)
	}
}

// partials returns the names, of those that setPartial was given, that begin with prefix.
func (sp *space) partials(prefix string) (names []string) {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	for name := range sp.partial {
		if strings.HasPrefix(name, prefix) {
			names = append(names, name)
		}
	}
	return names
}

func inUnits(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

// explain makes ErrFull of a write that the file system refused for lack of room.
func (sp *space) explain(err error) error {
	if errors.Is(err, ErrFull) || !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT) {
		return err
	}
	sp.mu.Lock()
	defer sp.mu.Unlock()
	return fmt.Errorf("%w: it uses %s: %w\n%s, or make room on the disk", ErrFull, inUnits(sp.used()), err, howToMakeRoom)
}

// grant is the room of one write in flight. Several goroutines may use it.
type grant struct {
	space *space
	// mending lifts the quota, which must not keep a damaged object from being replaced.
	mending           bool
	promised, written int64
}

// promise sets room aside for size more bytes, or fails with ErrFull.
func (g *grant) promise(size int64) error {
	free := g.space.free()
	g.space.mu.Lock()
	defer g.space.mu.Unlock()
	return g.grow(size, free)
}

// spend comes before size bytes are written. It takes more room if they were not promised.
func (g *grant) spend(size int64) error {
	sp, free := g.space, g.space.free()
	sp.mu.Lock()
	defer sp.mu.Unlock()
	if more := g.written + size - g.promised; more > 0 {
		if err := g.grow(more, free); err != nil {
			return err
		}
	} else if size > free-sp.reserve { // others have filled the disk since
		return sp.diskFull(size, free)
	}
	g.written += size
	sp.unwritten -= size
	return nil
}

func (g *grant) grow(size, free int64) error {
	sp := g.space
	if sp.quota > 0 && !g.mending && size > sp.quota-sp.used() {
		return fmt.Errorf("%w: it uses %s of its quota of %s, and this write needs at least %s\n%s, or set a larger `quota` in config.toml",
			ErrFull, inUnits(sp.used()-g.promised), inUnits(sp.quota), inUnits(g.promised+size), howToMakeRoom)
	}
	if free -= sp.unwritten; size > free-sp.reserve {
		return sp.diskFull(size, free)
	}
	g.promised += size
	sp.temporary += size
	sp.unwritten += size
	return nil
}

func (sp *space) diskFull(size, free int64) error {
	return fmt.Errorf("%w: it uses %s, and %s more do not fit on the disk of %q, where %s are free and %s kept in reserve\n%s, or make room on the disk",
		ErrFull, inUnits(sp.used()), inUnits(size), sp.home, inUnits(free), inUnits(sp.reserve), howToMakeRoom)
}

// Write spends the room for p.
func (g *grant) Write(p []byte) (int, error) {
	if err := g.spend(int64(len(p))); err != nil {
		return 0, err
	}
	return len(p), nil
}

// release ends the grant, once its bytes are removed or counted elsewhere.
func (g *grant) release() {
	g.space.mu.Lock()
	defer g.space.mu.Unlock()
	g.space.temporary -= g.promised
	g.space.unwritten -= g.promised - g.written
	g.promised, g.written = 0, 0
}
