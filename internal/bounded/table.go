// Package bounded has maps for keys that callers can influence.
package bounded

import (
	"maps"
	"sync"
)

// A Table holds a value for each of a bounded number of keys.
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
	value, full := t.values[key], len(t.values) >= t.limit
	t.mu.RUnlock()
	if value != nil || full {
		return value
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.values[key] == nil && len(t.values) < t.limit {
		t.values[key] = new(V)
	}
	return t.values[key]
}

// Snapshot returns a copy of the table, and whether it is full.
func (t *Table[K, V]) Snapshot() (values map[K]*V, full bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return maps.Clone(t.values), len(t.values) >= t.limit
}

// Delete frees a key's place.
func (t *Table[K, V]) Delete(key K) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.values, key)
}
