// Package bounded puts a ceiling on what callers could otherwise make grow without end.
//
// A Table and a cache are maps for keys that callers can influence, and differ in what
// they do when full: a Table turns new keys away, and a cache evicts old ones. Shares
// divides a full table fairly among domains and rules. Sometimes bounds how often something
// happens, and a Reader reads stored fields without passing their end.
package bounded

import (
	"maps"
	"sync"
)

// A Table holds a value for each of a bounded number of keys. It never evicts, so a value
// such as a counter lasts until its key is deleted. The price is that the first keys to
// come can fill it, and later ones then get nothing.
//
// Its methods are safe for concurrent use. It does not guard the values that they return.
type Table[K comparable, V any] struct {
	limit  int
	mu     sync.RWMutex
	values map[K]*V
}

// NewTable returns a table for at most limit keys.
func NewTable[K comparable, V any](limit int) *Table[K, V] {
	return &Table[K, V]{limit: limit, values: map[K]*V{}}
}

// Get returns the value for a key, a new one if there is room, or else nil.
func (t *Table[K, V]) Get(key K) *V {
	t.mu.RLock()
	value := t.values[key]
	full := len(t.values) >= t.limit
	t.mu.RUnlock()
	// A flood of new keys at a full table never takes the write lock.
	if value != nil || full {
		return value
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	// Between the two locks, another caller may have added the key or filled the table.
	if t.values[key] == nil && len(t.values) < t.limit {
		t.values[key] = new(V)
	}
	return t.values[key]
}

// Snapshot returns a copy of the map, whose values are still shared, and whether it is full.
func (t *Table[K, V]) Snapshot() (values map[K]*V, full bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return maps.Clone(t.values), len(t.values) >= t.limit
}

// Delete removes a key, which makes room for another.
func (t *Table[K, V]) Delete(key K) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.values, key)
}
