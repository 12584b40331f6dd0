package bounded

import "github.com/maypok86/otter/v2"

// NewCache returns a cache of about size entries. When it is full it keeps those that are
// used most, and calls overflowed for each that it evicts. An entry that is deleted or
// replaced does not count as evicted.
//
// overflowed runs inside the cache's own update, so it must be quick and not use the cache.
func NewCache[K comparable, V any](size int, overflowed func()) *otter.Cache[K, V] {
	return NewSpillingCache(size, func(K, V) { overflowed() })
}

// NewSpillingCache is NewCache for a user that must know what is evicted.
func NewSpillingCache[K comparable, V any](size int, evicted func(K, V)) *otter.Cache[K, V] {
	return otter.Must(&otter.Options[K, V]{
		MaximumSize: size,
		OnAtomicDeletion: func(event otter.DeletionEvent[K, V]) {
			if event.Cause == otter.CauseOverflow {
				evicted(event.Key, event.Value)
			}
		},
	})
}
