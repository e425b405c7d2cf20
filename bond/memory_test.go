package bond

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// memory is a Store. Its journal hashes every write in order, so it differs
// wherever a Merkle tree's root could.
type memory struct {
	data     map[string][]byte
	order    []string // the keys of data, ascending
	journal  [32]byte
	scanning int
}

func newMemory() *memory { return &memory{data: map[string][]byte{}} }

func (m *memory) clone() *memory {
	return &memory{data: maps.Clone(m.data), order: slices.Clone(m.order), journal: m.journal}
}

func (m *memory) Get(key []byte) ([]byte, error) { return m.data[string(key)], nil }

func (m *memory) Scan(prefix, from []byte, fn func(key, value []byte) bool) error {
	m.scanning++
	defer func() { m.scanning-- }()
	i, _ := slices.BinarySearch(m.order, string(prefix)+string(from))
	for _, k := range m.order[i:] {
		if !strings.HasPrefix(k, string(prefix)) || !fn([]byte(k), m.data[k]) {
			break
		}
	}
	return nil
}

func (m *memory) keys(prefix key) (keys []string) {
	_ = m.Scan([]byte(prefix), nil, func(k, _ []byte) bool {
		keys = append(keys, string(k))
		return true
	})
	return keys
}

func (m *memory) Set(key, value []byte) error {
	if len(value) == 0 {
		return fmt.Errorf("empty value for %x", key)
	}
	if i, found := slices.BinarySearch(m.order, string(key)); !found {
		m.order = slices.Insert(m.order, i, string(key))
	}
	m.data[string(key)] = value
	return m.note(key, value)
}

func (m *memory) Delete(key []byte) error {
	if i, found := slices.BinarySearch(m.order, string(key)); found {
		m.order = slices.Delete(m.order, i, i+1)
	}
	delete(m.data, string(key))
	return m.note(key, nil)
}

func (m *memory) note(key, value []byte) error {
	if m.scanning > 0 {
		return fmt.Errorf("write of %x during a scan", key)
	}
	m.journal = sha256.Sum256(slices.Concat(m.journal[:], key, []byte{'='}, value))
	return nil
}
