package bond

import (
	"encoding/binary"
	"iter"
	"slices"

	"github.com/surety-store/surety/internal/fault"
)

const (
	maxSerial Serial = 1 << 62
	// maxSelection leaves a transaction room for the rest. Runs take two to four
	// bytes each, however long they are.
	maxSelection = MaxTxSize - 1024
	// seekAfter is how many entries a walk steps over before it seeks instead.
	seekAfter = 16
)

// Selection is a set of serials, as runs. Each is two varints: how many serials
// lie between it and the run before, and how many it has.
type Selection []byte

// Select returns the set of these serials.
func Select(serials ...Serial) (s Selection) {
	sorted := slices.Compact(slices.Sorted(slices.Values(serials)))
	for end := Serial(0); len(sorted) > 0; {
		n := 1
		for n < len(sorted) && sorted[n] == sorted[0]+Serial(n) {
			n++
		}
		s = s.withRun(sorted[0]-end, Serial(n))
		end, sorted = sorted[0]+Serial(n), sorted[n:]
	}
	return s
}

// SelectAll returns the set of all serials.
func SelectAll() Selection { return Selection{}.withRun(0, maxSerial) }

func (s Selection) withRun(gap, length Serial) Selection {
	return binary.AppendUvarint(binary.AppendUvarint(s, uint64(gap)), uint64(length))
}

// run is the serials from first up to, and without, end.
type run struct{ first, end Serial }

// runs are in ascending order.
type runs []run

func (s Selection) runs() (all runs, ok bool) {
	var at Serial
	var ends []Serial
	for len(s) > 0 {
		step, n := binary.Uvarint(s)
		if n <= 0 || Serial(step) > maxSerial-at {
			return nil, false
		}
		s, at = s[n:], at+Serial(step)
		if ends = append(ends, at); len(ends) == 2 {
			all, ends = append(all, run{ends[0], ends[1]}), ends[:0]
		}
	}
	return all, len(ends) == 0
}

func (s Selection) check() error {
	if len(s) > maxSelection {
		return fault.Invalid.Errorf("the objects are too many and too scattered for one transaction: take up to 50,000 at a time, or the whole bag")
	}
	if all, ok := s.runs(); !ok || len(all) == 0 {
		return fault.Invalid.Errorf("the selection of objects is empty or malformed")
	}
	return nil
}

// from drops the runs that end at or before n.
func (r runs) from(n Serial) runs {
	i, _ := slices.BinarySearchFunc(r, n, func(one run, n Serial) int {
		if one.end <= n {
			return -1
		}
		return 1
	})
	return r[i:]
}

func (r runs) has(n Serial) bool {
	r = r.from(n)
	return len(r) > 0 && r[0].first <= n
}

// selected yields a bag's objects that are in r, from one serial up to, and
// with, another. The loop must not write.
func (s *state) selected(bag BagID, r runs, from, last Serial) iter.Seq[content] {
	return func(yield func(content) bool) {
		for seek := true; seek; {
			if r = r.from(from); len(r) == 0 {
				return
			}
			seek = false
			misses := 0
			for c := range eachFrom[content](s, keyContents.bag(bag), key("").serial(max(from, r[0].first))) {
				if r = r.from(c.Serial); len(r) == 0 || c.Serial > last {
					return
				}
				if r[0].first <= c.Serial {
					if misses = 0; !yield(c) {
						return
					}
				} else if misses++; misses == seekAfter {
					seek, from = true, c.Serial
					break
				}
			}
		}
	}
}
