package bond

import (
	"iter"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

// state reads records. Its first failure sticks, and from then on every
// record reads as absent, so rules need no error paths for the store: whoever
// made the state checks err before trusting any result.
type state struct {
	r   Reader
	err error // of kind fault.Other
	// epochs remembers those read, since each commitment needs several.
	epochs map[peer.ID]uint64
}

func (s *state) fail(format string, args ...any) {
	if s.err == nil {
		s.err = fault.Other.Errorf(format, args...)
	}
}

func decode[T any](s *state, k key, data []byte) (T, bool) {
	v, err := codec.Decode[T](data)
	if err != nil {
		s.fail("the ledger's record %x is damaged: %s", k, err.Error())
		var zero T
		return zero, false
	}
	return v, true
}

func get[T any](s *state, k key) (T, bool) {
	var zero T
	if s.err != nil {
		return zero, false
	}
	data, err := s.r.Get([]byte(k))
	if err != nil {
		s.fail("read the ledger: %w", err)
	}
	if err != nil || data == nil {
		return zero, false
	}
	return decode[T](s, k, data)
}

// need is get for a record that another one refers to.
func need[T any](s *state, k key) T {
	v, ok := get[T](s, k)
	if !ok {
		s.fail("the ledger's record %x is missing", k)
	}
	return v
}

// each yields the records under prefix in key order. The loop must not write.
func each[T any](s *state, prefix key) iter.Seq[T] { return eachFrom[T](s, prefix, "") }

// eachFrom is each without the records before prefix ‖ from.
func eachFrom[T any](s *state, prefix, from key) iter.Seq[T] {
	return func(yield func(T) bool) {
		if s.err != nil {
			return
		}
		err := s.r.Scan([]byte(prefix), []byte(from), func(k, data []byte) bool {
			v, ok := decode[T](s, key(k), data)
			return ok && yield(v) && s.err == nil
		})
		if err != nil {
			s.fail("read the ledger: %w", err)
		}
	}
}

func list[T any](s *state, prefix key) []T { return slices.Collect(each[T](s, prefix)) }

// take returns the first n values, or all if they are fewer.
func take[T any](all iter.Seq[T], n int) (first []T) {
	for v := range all {
		if first = append(first, v); len(first) == n {
			break
		}
	}
	return first
}

// keys returns the first n keys under prefix.
func (s *state) keys(prefix key, n int) (keys []key) {
	err := s.r.Scan([]byte(prefix), nil, func(k, _ []byte) bool {
		keys = append(keys, key(k))
		return len(keys) < n
	})
	if err != nil {
		s.fail("read the ledger: %w", err)
	}
	return keys
}

func (s *state) channel() Channel {
	c := need[Channel](s, keyChannel)
	if c.Version != Version {
		s.fail("the ledger has version %d and this program knows version %d: upgrade it", c.Version, Version)
	}
	return c
}

func (s *state) member(a Account) Member { return need[Member](s, keyMembers.id(a)) }

// current returns a's record, unless it never joined or was removed.
func (s *state) current(a Account) (Member, bool) {
	m, ok := get[Member](s, keyMembers.id(a))
	if !ok || m.State == StateRemoved {
		return Member{}, false
	}
	return m, true
}

// byNode returns the current member whose current node this is.
func (s *state) byNode(node peer.ID) (Member, bool) {
	if n, ok := get[nodeRecord](s, keyNodes.node(node)); ok {
		if m, ok := s.current(n.Account); ok && m.Node == node {
			return m, true
		}
	}
	return Member{}, false
}

// seats returns the active set in the order of its accounts.
func (s *state) seats() []seat { return list[seat](s, keyActive) }

func seated(seats []seat, a Account) bool {
	return slices.ContainsFunc(seats, func(s seat) bool { return s.Account == a })
}

// twoThirds returns the least count with 3 × count ≥ 2 × active.
func twoThirds(active int) int { return (2*active + 2) / 3 }

func (s *state) epoch(node peer.ID) uint64 {
	epoch, known := s.epochs[node]
	if !known {
		n, _ := get[nodeRecord](s, keyNodes.node(node)) // a stranger has accepted nothing
		if epoch = n.Epoch; s.epochs == nil {
			s.epochs = map[peer.ID]uint64{}
		}
		s.epochs[node] = epoch
	}
	return epoch
}

// counting returns the reports on accused whose reporters are among seats.
func (s *state) counting(accused Account, kind ReportKind, seats []seat) (reports []OpenReport) {
	for r := range each[OpenReport](s, keyReports.id(accused)) {
		if r.Kind == kind && seated(seats, r.Reporter) {
			reports = append(reports, r)
		}
	}
	return reports
}
