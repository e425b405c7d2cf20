package feeds

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

var (
	errGap   = errors.New("the entries start beyond the end of the log")
	errApart = fault.Corrupt.Errorf("the entries conflict with those held")
)

// fork is proof that a feed's key signed two entries for one position. As an
// error it is fault.Corrupt.
type fork struct {
	Ref    Ref   `cbor:"1,keyasint"`
	Ours   Entry `cbor:"2,keyasint"` // the one that the finder had
	Theirs Entry `cbor:"3,keyasint"`
}

func (f *fork) position() uint64 { return f.Ours.Position }

func (f *fork) proves(ref Ref) bool {
	return f != nil && f.Ref == ref && f.Ours.Position == f.Theirs.Position && f.Ours.hash(ref) != f.Theirs.hash(ref) &&
		verify(ref, []Entry{f.Ours}) == nil && verify(ref, []Entry{f.Theirs}) == nil
}

func (f *fork) Error() string {
	show := func(e Entry) string {
		return fmt.Sprintf("\n  %s, signature %.8x: %.1000s", time.UnixMilli(e.Time).UTC().Format(time.RFC3339Nano), e.Signature, e.Message)
	}
	return fmt.Sprintf("%s has a fork: its key signed two entries at position %d%s%s", f.Ref, f.position(), show(f.Ours), show(f.Theirs))
}

func (f *fork) Unwrap() error { return fault.Corrupt }

func forkIn(err error) *fork {
	f, _ := errors.AsType[*fork](err)
	return f
}

func (s *Store) fork(sc scope, ref Ref) (*fork, error) {
	return load[*fork](s.db, sc.key(tableForks, ref))
}

// keepFork records the earliest fork of a log, and reports whether f is that.
func (s *Store) keepFork(sc scope, f *fork) (bool, error) {
	st := s.lock(f.Ref)
	defer st.Unlock()
	if known, err := s.fork(sc, f.Ref); err != nil || known != nil && known.position() <= f.position() {
		return false, err
	}
	defer st.notify()
	return true, save(s.db, sc.key(tableForks, f.Ref), f)
}

// Fork returns an error that shows both entries if this node knows of a fork
// in the log.
func (s *Service) Fork(ref Ref) error {
	f, err := s.store.fork(s.scope, ref)
	if f == nil {
		return err
	}
	if saved := s.store.droppedFiles(ref); len(saved) > 0 {
		return fmt.Errorf("%w\nwhat this machine had of the losing branch is in %s", f, strings.Join(saved, " and "))
	}
	return f
}

// noteFork keeps f, which may be nil or false, if it is proof.
func (s *Service) noteFork(ref Ref, f *fork) {
	if !f.proves(ref) {
		return
	}
	if fresh, err := s.store.keepFork(s.scope, f); err != nil {
		s.log.Error("cannot keep the proof of a fork", "err", err)
	} else if fresh {
		s.log.Warn("a feed has a fork", "feed", ref, "position", f.position())
		if feed, err := s.ledger.View().Feed(ref.Feed); err == nil {
			s.bags.wake(feed.Bag) // a holder finds out which branch it is on
		}
	}
}

// findFork bisects for the first entry in which a peer's log differs from this
// node's, given that they differ below upTo. It always returns an error: a
// *fork if the peer could back its word with a signed entry.
func (s *Service) findFork(ctx context.Context, p peer.ID, ref Ref, upTo uint64) error {
	var found *fork
	for from := uint64(0); from < upTo; {
		middle := from + (upTo-from)/2
		ours, err := s.store.entry(local, ref, middle)
		if err != nil {
			return err
		}
		theirs, err := s.fetch(ctx, p, ref, middle, middle+1)
		if err == nil {
			err = verify(ref, theirs)
		}
		if err != nil {
			return err
		}
		if ours.hash(ref) == theirs[0].hash(ref) {
			from = middle + 1
		} else {
			found, upTo = &fork{ref, ours, theirs[0]}, middle
		}
	}
	if found == nil {
		return fault.Corrupt.Errorf("the head that it gave for %s is not that of its entries", ref)
	}
	// An entry that the channel never saw is not for the channel to hear of.
	if seen, err := s.store.head(s.scope, ref); err == nil && found.position() < seen.Length {
		s.noteFork(ref, found)
	}
	return found
}
