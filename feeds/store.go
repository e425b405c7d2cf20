package feeds

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

// batchBytes is how much of a log is read, sent or checked at once.
const batchBytes = 1 << 20

// signedAtOnce is some tens of milliseconds of signing, far above the cost of a sync.
const signedAtOnce = 1024

// scope is whose view of a log a head describes. Each log is stored once, and
// a channel sees only the part of it that was written to or read from there.
type scope bond.ChannelID

var (
	local   = scope{}  // all signed entries on this machine
	foreign = scope{1} // entries imported without the feed's key, which lie apart
)

func (sc scope) entryKey(ref Ref, position uint64) []byte {
	t := tableEntries
	if sc == foreign {
		t = tableForeign
	}
	key := append(make([]byte, 0, 64), byte(t))
	return binary.BigEndian.AppendUint64(append(append(key, ref.Feed[:]...), ref.Subfeed[:]...), position)
}

func (sc scope) key(t table, ref Ref) []byte { return t.key(ref.Feed[:], sc[:], ref.Subfeed[:]) }

// Store holds the feeds on one machine. Every write is durable on return.
// It is safe for concurrent use.
type Store struct {
	db      *db
	stripes [256]stripe
	// unsent counts the writes that went to no channel.
	unsent atomic.Uint64
}

// stripe orders the writes to some of the logs, and tells of them.
type stripe struct {
	sync.Mutex
	changed chan struct{}
}

func (st *stripe) notify() {
	if st.changed != nil {
		close(st.changed)
		st.changed = nil
	}
}

// NewStore returns the store in dir. It touches the disk at first use.
func NewStore(dir string, log *slog.Logger) *Store { return &Store{db: &db{dir: dir, log: log}} }

// Check opens the store now, if there is one, and reports damage to its files.
func (s *Store) Check() error { return s.db.use(false, func(*pebble.DB) error { return nil }) }

// Close waits for the calls in progress.
func (s *Store) Close() error { return s.db.close() }

func (s *Store) lock(ref Ref) *stripe {
	st := &s.stripes[ref.Feed[0]^ref.Subfeed[0]]
	st.Lock()
	return st
}

// changed returns a channel that is closed at the log's next change, or sooner.
func (s *Store) changed(ref Ref) <-chan struct{} {
	st := s.lock(ref)
	defer st.Unlock()
	if st.changed == nil {
		st.changed = make(chan struct{})
	}
	return st.changed
}

// head takes the lock because Pebble shows a write before it is synced.
func (s *Store) head(sc scope, ref Ref) (head, error) {
	defer s.lock(ref).Unlock()
	return load[head](s.db, sc.key(tableHeads, ref))
}

// entries returns those from one position up to another, or as many as first
// come to size bytes. The caller knows that the log is that long.
func (s *Store) entries(sc scope, ref Ref, from, upTo uint64, size int) (run []Entry, _ error) {
	if from >= upTo {
		return nil, nil
	}
	err := scan(s.db, sc.entryKey(ref, from), sc.entryKey(ref, upTo), func(_ []byte, e Entry) bool {
		run = append(run, e)
		size -= len(e.Message) + entryOverhead
		return size > 0
	})
	if err == nil && (len(run) == 0 || run[len(run)-1].Position != from+uint64(len(run))-1) {
		err = fault.NotFound.Errorf("entries of %s from %d on are no longer on this machine", ref, from)
	}
	return run, err
}

func (s *Store) entry(sc scope, ref Ref, position uint64) (Entry, error) {
	run, err := s.entries(sc, ref, position, position+1, 0)
	if err != nil {
		return Entry{}, err
	}
	return run[0], nil
}

// commit adds entries to the end of a log, and lets sc see it up to seen.
func (s *Store) commit(st *stripe, sc scope, ref Ref, fresh []Entry, seen head) error {
	before, err := load[head](s.db, sc.key(tableHeads, ref))
	if err != nil || seen.Length <= before.Length {
		return err
	}
	if err := s.db.admit(fresh); err != nil {
		return err
	}
	defer st.notify()
	if sc == local {
		defer s.unsent.Add(1)
	}
	return s.db.write(func(b batch) {
		for _, e := range fresh {
			b.set(sc.entryKey(ref, e.Position), codec.Encode(e))
		}
		b.set(sc.key(tableHeads, ref), codec.Encode(seen))
		if len(fresh) > 0 && sc != foreign {
			b.set(local.key(tableHeads, ref), codec.Encode(seen))
		}
	})
}

// Append signs messages onto the log on this machine alone, and returns the
// position after them. It is for a feed that is on no channel.
func (s *Store) Append(key ed25519.PrivateKey, sub Subfeed, messages [][]byte) (next uint64, _ error) {
	if err := checkMessages(messages); err != nil {
		return 0, err
	}
	return s.sign(local, key, Ref{IDOf(key), sub}, newEntries(messages), func(uint64) {})
}

func newEntries(messages [][]byte) []Entry {
	entries, now := make([]Entry, len(messages)), time.Now().UnixMilli()
	for i, m := range messages {
		entries[i] = Entry{Time: now, Message: m}
	}
	return entries
}

// sign completes entries, adds them to a log, and lets sc see all of it. Of many,
// it commits a part at a time, and tells written the length before each next one.
func (s *Store) sign(sc scope, key ed25519.PrivateKey, ref Ref, entries []Entry, written func(uint64)) (next uint64, _ error) {
	st := s.lock(ref)
	defer st.Unlock()
	end, err := load[head](s.db, local.key(tableHeads, ref))
	if err != nil {
		return 0, err
	}
	if err := s.db.admit(entries); err != nil { // all of them, before the first part
		return 0, err
	}
	for ; len(entries) > signedAtOnce; entries = entries[signedAtOnce:] {
		end = link(key, ref, end, entries[:signedAtOnce])
		if err := s.commit(st, sc, ref, entries[:signedAtOnce], end); err != nil {
			return 0, err
		}
		written(end.Length)
	}
	end = link(key, ref, end, entries)
	return end.Length, s.commit(st, sc, ref, entries, end)
}

// extend checks a run of entries from a peer, and adds those that are new. It
// fails with errGap if the run starts beyond the log, and with errApart if
// it belongs to another history.
func (s *Store) extend(sc scope, ref Ref, run []Entry) error {
	if err := verify(ref, run); err != nil || len(run) == 0 {
		return err
	}
	st := s.lock(ref)
	defer st.Unlock()
	end, err := load[head](s.db, local.key(tableHeads, ref))
	if err != nil {
		return err
	} else if run[0].Position > end.Length {
		return errGap
	}
	known := min(end.Length-run[0].Position, uint64(len(run)))
	if known == 0 && run[0].Previous != end.Hash {
		return errApart
	}
	if known > 0 {
		// The last entry that both have covers all before it.
		if ours, err := s.entry(local, ref, run[known-1].Position); err != nil {
			return err
		} else if ours.hash(ref) != run[known-1].hash(ref) {
			return errApart
		}
	}
	return s.commit(st, sc, ref, run[known:], run[len(run)-1].head(ref))
}

// confirm compares the head of a peer's log, which is no longer, with the log
// here. If they agree, sc sees that far; otherwise the error is errApart.
func (s *Store) confirm(sc scope, ref Ref, theirs head) error {
	if theirs.Length == 0 {
		return nil
	}
	st := s.lock(ref)
	defer st.Unlock()
	if ours, err := s.entry(local, ref, theirs.Length-1); err != nil {
		return err
	} else if ours.head(ref) != theirs {
		return errApart
	}
	return s.commit(st, sc, ref, nil, theirs)
}

// Import adds the Time and Message of entries that another program signed,
// at their Positions. With the feed's key they are signed anew, the same way
// each time. With nil they are kept unsigned, and never leave this machine.
func (s *Store) Import(key ed25519.PrivateKey, ref Ref, entries []Entry) (added int, _ error) {
	sc := local
	if key == nil {
		sc = foreign
	}
	st := s.lock(ref)
	defer st.Unlock()
	end, err := load[head](s.db, sc.key(tableHeads, ref))
	if err != nil {
		return 0, err
	}
	var fresh []Entry
	for _, e := range entries {
		switch next := end.Length + uint64(len(fresh)); {
		case e.Position < end.Length:
			if ours, err := s.entry(sc, ref, e.Position); err != nil {
				return 0, err
			} else if ours.Time != e.Time || !bytes.Equal(ours.Message, e.Message) {
				return 0, fault.Corrupt.Errorf("entry %d of %s differs from the one on this machine", e.Position, ref)
			}
		case e.Position != next:
			return 0, fault.Invalid.Errorf("entry %d of %s is out of order: the next is %d", e.Position, ref, next)
		default:
			if err := CheckMessage(e.Message); err != nil {
				return 0, fault.Invalid.Errorf("entry %d of %s: %w", e.Position, ref, err)
			}
			fresh = append(fresh, e)
		}
	}
	if err := s.commit(st, sc, ref, fresh, link(key, ref, end, fresh)); err != nil {
		return 0, err
	}
	return len(fresh), nil
}

// own returns the log that is read without a channel: the signed one, or
// failing that the foreign one.
func (s *Store) own(ref Ref) (scope, head, error) {
	end, err := s.head(local, ref)
	if err != nil || end.Length > 0 {
		return local, end, err
	}
	end, err = s.head(foreign, ref)
	return foreign, end, err
}

// Length returns how many entries of a log are on this machine.
func (s *Store) Length(ref Ref) (uint64, error) {
	_, end, err := s.own(ref)
	return end.Length, err
}

// Forget drops a feed, but for what belongs to the channels where this node holds it.
func (s *Store) Forget(id ID, holding []bond.ChannelID) error {
	for i := range s.stripes {
		s.stripes[i].Lock()
		defer s.stripes[i].Unlock()
	}
	prefix := tableHeads.key(id[:])
	kept, dropped := map[Subfeed]head{}, map[scope]bool{}
	err := scan(s.db, prefix, beyond(prefix), func(key []byte, h head) bool {
		key = key[len(prefix):]
		sc, sub := scope(key), Subfeed(key[len(scope{}):])
		if !slices.Contains(holding, bond.ChannelID(sc)) {
			dropped[sc], h = true, head{}
		}
		if h.Length >= kept[sub].Length {
			kept[sub] = h
		}
		return true
	})
	if err != nil {
		return err
	}
	return s.db.write(func(b batch) {
		b.drop(tableForeign.key(id[:]), beyond(tableForeign.key(id[:])))
		b.drop(tableShared.key(id[:]), beyond(tableShared.key(id[:])))
		for sc := range dropped {
			for _, t := range []table{tableHeads, tableForks, tableSealed} {
				b.drop(t.key(id[:], sc[:]), beyond(t.key(id[:], sc[:])))
			}
		}
		for sub, h := range kept {
			ref := Ref{id, sub}
			b.drop(local.entryKey(ref, h.Length), local.entryKey(ref, maxPosition))
			if h.Length > 0 {
				b.set(local.key(tableHeads, ref), codec.Encode(h))
			}
		}
	})
}
