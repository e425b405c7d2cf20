package chain

import "sync"

// cachedReads is how many records one snapshot remembers.
const cachedReads = 4096

// readCache remembers the records read from a snapshot, absent ones too. Each
// upload reads the same few, and its own many times. The zero value is ready.
type readCache struct {
	mu     sync.RWMutex
	values map[string][]byte
}

func (c *readCache) get(key []byte) (value []byte, ok bool) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	value, ok = c.values[string(key)]
	return value, ok
}

func (c *readCache) put(key, value []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.values == nil || len(c.values) == cachedReads {
		c.values = map[string][]byte{}
	}
	c.values[string(key)] = value
}
