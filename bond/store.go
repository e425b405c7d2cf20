package bond

import (
	"maps"
	"slices"
	"strings"
)

// Reader reads an ordered key-value store.
type Reader interface {
	// Get returns nil if the key is absent.
	Get(key []byte) ([]byte, error)
	// Scan calls fn with each whole key that has the prefix and is not before
	// prefix ‖ from, in ascending order, until it returns false. fn may call Get
	// and Scan, and keeps neither slice.
	Scan(prefix, from []byte, fn func(key, value []byte) bool) error
}

// Store is a Reader that can be written. The rules never write during a Scan,
// never write an empty value, and never touch a slice that they passed to Set.
type Store interface {
	Reader
	Set(key, value []byte) error
	Delete(key []byte) error
}

// overlay holds writes back from a store, and reads as if they were made.
type overlay struct {
	base   Reader
	writes map[string][]byte // nil deletes
}

func (o *overlay) Get(key []byte) ([]byte, error) {
	if value, ok := o.writes[string(key)]; ok {
		return value, nil
	}
	return o.base.Get(key)
}

func (o *overlay) Scan(prefix, from []byte, fn func(key, value []byte) bool) error {
	var written []string
	for k := range o.writes {
		if rest, ok := strings.CutPrefix(k, string(prefix)); ok && rest >= string(from) {
			written = append(written, k)
		}
	}
	slices.Sort(written)

	more := true
	takeWritten := func() {
		k := written[0]
		written = written[1:]
		if value := o.writes[k]; value != nil {
			more = fn([]byte(k), value)
		}
	}
	err := o.base.Scan(prefix, from, func(key, value []byte) bool {
		for more && len(written) > 0 && written[0] <= string(key) {
			takeWritten()
		}
		if _, hidden := o.writes[string(key)]; more && !hidden {
			more = fn(key, value)
		}
		return more
	})
	for err == nil && more && len(written) > 0 {
		takeWritten()
	}
	return err
}

// flush writes in key order, because a Merkle tree's shape depends on the order.
func (o *overlay) flush(s Store) error {
	for _, k := range slices.Sorted(maps.Keys(o.writes)) {
		var err error
		if value := o.writes[k]; value != nil {
			err = s.Set([]byte(k), value)
		} else {
			err = s.Delete([]byte(k))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
