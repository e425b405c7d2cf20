package home

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/gofrs/flock"

	"github.com/surety-store/surety/internal/room"
)

// One process at a time has the store open and serves the API: the node, or
// without one, the first command. Other commands are its guests.
const (
	nodeLock   = "node.lock"   // held by a running node
	storeLock  = "store.lock"  // held by whoever has the store open
	guestsLock = "guests.lock" // shared by guests, so that a command outlasts its own
)

const lockPoll = 5 * time.Millisecond

// Lease is the right to open the store.
type Lease struct {
	home                     *Home
	node, store, guests, url *flock.Flock
}

// LeaseForNode takes the home for a node. It calls waiting if a command has
// the store open, and waits for that command to end.
func (h *Home) LeaseForNode(ctx context.Context, waiting func()) (*Lease, error) {
	l := h.newLease()
	// A command holds this lock for an instant when it looks for a node.
	brief, cancel := context.WithTimeout(ctx, time.Second/2)
	defer cancel()
	if ok, err := l.node.TryLockContext(brief, lockPoll); !ok {
		if brief.Err() == nil || ctx.Err() != nil {
			return nil, err
		}
		return nil, fmt.Errorf("a node is already running on the home %s\nstop it first, or give another --home", h.dir)
	}
	defer time.AfterFunc(time.Second, waiting).Stop()
	if _, err := l.store.TryLockContext(ctx, lockPoll); err != nil {
		return nil, errors.Join(err, l.node.Close())
	}
	return l, l.withdraw()
}

func (h *Home) newLease() *Lease {
	return &Lease{h, flock.New(h.Path(nodeLock)), flock.New(h.Path(storeLock)), flock.New(h.Path(guestsLock)), flock.New(h.Path(urlFile))}
}

// Visit is a command's way to the store: a Lease, or else the URL of whoever
// has it, which stays good until Close.
type Visit struct {
	Lease  *Lease
	URL    string
	guests *flock.Flock
}

// Visit waits until the store is free or served.
func (h *Home) Visit(ctx context.Context) (*Visit, error) {
	for {
		if v, err := h.tryVisit(); v != nil || err != nil {
			return v, err
		}
		select {
		case <-time.After(lockPoll):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (h *Home) tryVisit() (*Visit, error) {
	l := h.newLease()
	if ok, err := l.guests.TryRLock(); !ok {
		return nil, err
	}
	if !held(h.Path(nodeLock)) {
		if ok, err := l.store.TryLock(); ok {
			return &Visit{Lease: l}, errors.Join(l.withdraw(), l.guests.Close())
		} else if err != nil {
			return nil, errors.Join(err, l.guests.Close())
		}
	}
	if url, ok := h.URL(); ok {
		return &Visit{URL: url, guests: l.guests}, nil
	}
	return nil, l.guests.Close()
}

// Close ends a guest's visit.
func (v *Visit) Close() error {
	if v.guests == nil {
		return nil
	}
	return v.guests.Close()
}

// URL returns where the API is served now, if it is.
func (h *Home) URL() (string, bool) {
	// The server keeps the file locked, which tells it from a dead one's.
	if !held(h.Path(urlFile)) {
		return "", false
	}
	url, err := h.read(urlFile)
	return url, err == nil && url != ""
}

// held reports whether a process has an exclusive lock on path.
func held(path string) bool {
	lock := flock.New(path, flock.SetFlag(os.O_RDONLY))
	defer lock.Close()
	ok, err := lock.TryRLock()
	return !ok && err == nil
}

// Publish tells other processes where the API is, those of g too.
func (l *Lease) Publish(url string, g Group) error {
	write := func() error { return os.WriteFile(l.url.Path(), []byte(url+"\n"), 0o600) }
	if err := room.For(l.home.dir).Try(room.Urgent, write); err != nil {
		return err
	}
	return errors.Join(l.url.Lock(), g.open(l.url.Path()))
}

func (l *Lease) withdraw() error {
	err := os.Remove(l.home.Path(urlFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// AwaitGuests waits until no other command uses this one's API, and lets no
// new one in.
func (l *Lease) AwaitGuests(ctx context.Context) error {
	_, err := l.guests.TryLockContext(ctx, lockPoll)
	return err
}

// Close gives up the store, which must be closed by now.
func (l *Lease) Close() error {
	return errors.Join(l.withdraw(), l.url.Close(), l.store.Close(), l.guests.Close(), l.node.Close())
}
