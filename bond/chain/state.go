package chain

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync/atomic"
	"time"
	"weak"

	"github.com/cosmos/iavl"
	iavldb "github.com/cosmos/iavl/db"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// cachedNodes bounds each of the two caches of tree nodes to about 20 MiB.
	// It holds the nodes of two large blocks, which pruning reads again.
	cachedNodes = 50_000
	// renewEvery is after how many versions the writing tree is loaded anew. Its cache
	// never lets go of a root that pruning has renamed, as it does after most transactions.
	renewEvery = 8192
	// viewLife is how long a snapshot keeps its nodes on disk once it is not the last.
	viewLife = 15 * time.Minute
)

// state is the Merkle tree of the rules' records. Version 1 is the genesis
// state, and version h+1 the state after block h. It is the bond.Store of the
// block being applied, and is for one goroutine; its snapshots are for any.
type state struct {
	tree *iavl.MutableTree
	// reader serves the snapshots. It has its own cache, because writing and
	// pruning change cached nodes in place.
	reader  *iavl.MutableTree
	orphans *orphanage
	held    []heldVersion // ascending
	oldest  int64         // version that is not pruned

	validators []bond.Validator // of the last snapshot
}

// heldVersion keeps the nodes of a version on disk, and of the one before it, until its
// snapshot is garbage or has expired.
type heldVersion struct {
	version int64
	by      weak.Pointer[snapshot]
	stale   time.Time // since when; zero until release finds that it is
}

func newTree(db iavldb.DB, cached int) *iavl.MutableTree {
	const noFastIndex = true // it knows only the newest version, and races with commits
	return iavl.NewMutableTree(db, cached, noFastIndex, iavl.NewNopLogger(),
		iavl.SyncOption(true), iavl.FlushThresholdOption(math.MaxInt))
}

func openState(db iavldb.DB) (*state, error) {
	orphans, err := openOrphanage(db)
	if err != nil {
		return nil, fmt.Errorf("load the state: %w", err)
	}
	s := &state{reader: newTree(db, cachedNodes), orphans: orphans}
	if err := s.load(); err != nil {
		return nil, err
	}
	for s.oldest = max(1, s.tree.Version()); s.oldest > 1 && s.tree.VersionExists(s.oldest-1); {
		s.oldest--
	}
	return s, nil
}

func (s *state) load() error {
	tree := newTree(s.orphans, cachedNodes)
	if _, err := tree.Load(); err != nil {
		return fmt.Errorf("load the state: %w", err)
	}
	s.tree = tree
	return nil
}

// foundState writes the genesis state to an empty database.
func foundState(db iavldb.DB, g bond.Genesis) (*state, error) {
	s, err := openState(db)
	if err == nil {
		err = bond.Init(s, g)
	}
	if err != nil {
		return nil, err
	}
	return s, s.commit()
}

func (s *state) height() bond.Height { return bond.Height(s.tree.Version() - 1) }

func (s *state) Get(key []byte) ([]byte, error) {
	value, err := s.tree.Get(key)
	return value, unreadable(err)
}

func (s *state) Scan(prefix, from []byte, fn func(key, value []byte) bool) error {
	return unreadable(scan(s.tree.ImmutableTree, prefix, from, fn))
}

// Set skips a write that changes nothing: it would still change the tree's
// hash, and each new hash calls for another block.
func (s *state) Set(key, value []byte) error {
	old, err := s.Get(key)
	if err != nil || old != nil && bytes.Equal(old, value) {
		return err
	}
	_, err = s.tree.Set(bytes.Clone(key), append([]byte{}, value...))
	return unreadable(err)
}

func (s *state) Delete(key []byte) error {
	_, _, err := s.tree.Remove(key)
	return unreadable(err)
}

// commit makes the writes so far a durable version.
func (s *state) commit() error {
	if _, _, err := s.tree.SaveVersion(); err != nil {
		return fmt.Errorf("save the state: %w", err)
	}
	return nil
}

// release lets go of the oldest snapshots that are garbage or have expired,
// but not of the last few, which are current.
func (s *state) release(current int) {
	now := time.Now()
	for i := len(s.held) - current - 1; i >= 0 && s.held[i].stale.IsZero(); i-- {
		s.held[i].stale = now
	}
	for ; len(s.held) > current; s.held = s.held[1:] {
		if snap := s.held[0].by.Value(); snap != nil {
			if now.Sub(s.held[0].stale) < viewLife || snap.exports.Load() > 0 {
				return
			}
			snap.expired.Store(true)
		}
	}
}

// prune gives up all versions but the last two, and deletes some of the nodes that no snapshot in use has.
func (s *state) prune() (err error) {
	version, listed := s.tree.Version(), 0
	if version-1 > s.oldest {
		if listed, err = s.orphans.collect(version-2, s.tree.DeleteVersionsTo); err != nil {
			return fmt.Errorf("prune the state: %w", unreadable(err))
		}
		s.oldest = version - 1
	}
	s.release(1)
	if err := s.orphans.sweep(s.held[0].version-1, 2*listed+sweptAtOnce); err != nil {
		return fmt.Errorf("prune the state: %w", err)
	}
	if version%renewEvery == 0 {
		return unreadable(s.load())
	}
	return nil
}

// snapshot returns the committed state, which head must describe.
func (s *state) snapshot(head Head, of *replica) (*snapshot, error) {
	version := s.tree.Version()
	tree, err := s.reader.GetImmutable(version)
	if err != nil {
		return nil, fmt.Errorf("read the state: %w", err)
	}
	snap := &snapshot{head: head, hash: s.tree.Hash(), tree: tree, replica: of}
	if version > s.oldest {
		// iavl takes the version in which an imported root was made for the first of an unbroken run.
		if snap.before, err = s.reader.GetImmutable(version - 1); err != nil && !errors.Is(err, iavl.ErrVersionDoesNotExist) {
			return nil, fmt.Errorf("read the state: %w", err)
		}
	}
	if snap.validators, err = bond.NewView(snap).Validators(); err != nil {
		return nil, err
	}
	snap.handover = s.validators != nil && !slices.Equal(s.validators, snap.validators)
	s.validators = snap.validators
	s.held = append(s.held, heldVersion{version: version, by: weak.Make(snap)})
	return snap, nil
}

// snapshot is the state after one block.
type snapshot struct {
	head       Head
	hash       []byte
	validators []bond.Validator
	handover   bool // this block changed them, so the former ones still sign the next
	traffic    traffic
	tree       *iavl.ImmutableTree
	reads      readCache
	before     *iavl.ImmutableTree // the state that the block's header names, if it is here
	replica    *replica            // nil for the blank state
	exports    atomic.Int32
	expired    atomic.Bool
}

var errExpiredView = fault.Unavailable.Errorf("a view of the ledger was kept for over %s, and its state is pruned", viewLife)

func (s *snapshot) Get(key []byte) ([]byte, error) {
	if s.expired.Load() {
		return nil, errExpiredView
	}
	if value, ok := s.reads.get(key); ok {
		return value, nil
	}
	defer runtime.KeepAlive(s)
	value, err := s.tree.Get(key)
	if err == nil {
		s.reads.put(key, value)
	}
	return value, s.checked(err)
}

func (s *snapshot) Scan(prefix, from []byte, fn func(key, value []byte) bool) error {
	if s.expired.Load() {
		return errExpiredView
	}
	defer runtime.KeepAlive(s)
	return s.checked(scan(s.tree, prefix, from, fn))
}

// check tries tx as if it were alone in the next block.
func (s *snapshot) check(tx bond.Tx) error {
	return bond.Check(s, bond.Block{Height: s.head.Height + 1, Time: s.head.Time}, tx)
}

// power returns the voting power of key, and of all validators.
func (s *snapshot) power(key bond.ValidatorKey) (own, total int64) {
	for _, v := range s.validators {
		total += v.Power
		if v.Key == key {
			own = v.Power
		}
	}
	return own, total
}

// decides reports whether key can commit blocks alone, so that none is made without it.
func (s *snapshot) decides(key bond.ValidatorKey) bool {
	own, total := s.power(key)
	return 3*own > 2*total
}

// scan counts the keys first, because iavl's iterator takes a failed read for the end.
func scan(t *iavl.ImmutableTree, prefix, from []byte, fn func(key, value []byte) bool) error {
	start := slices.Concat(prefix, from)
	first, _, err := t.GetWithIndex(start)
	if err != nil {
		return err
	}
	end, last := prefixEnd(prefix), t.Size()
	if end != nil {
		if last, _, err = t.GetWithIndex(end); err != nil {
			return err
		}
	}
	if first == last {
		return nil
	}
	it := iavl.NewIterator(start, end, true, t)
	for ; it.Valid(); it.Next() {
		if !fn(it.Key(), it.Value()) {
			return nil
		}
		first++
	}
	if first != last {
		return fmt.Errorf("%d records under %q cannot be read from the ledger's database", last-first, prefix)
	}
	return nil
}

// prefixEnd returns the least key past all with this prefix, or nil if there is none.
func prefixEnd(prefix []byte) []byte {
	for i := len(prefix) - 1; i >= 0; i-- {
		if prefix[i] != 0xff {
			return append(bytes.Clone(prefix[:i]), prefix[i]+1)
		}
	}
	return nil
}
