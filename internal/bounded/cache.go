package bounded

import "github.com/maypok86/otter/v2"

// NewCache returns a cache that keeps the most useful entries, and calls
// overflowed for each that it evicts.
func NewCache[K comparable, V any](size int, overflowed func()) *otter.Cache[K, V] {
	return otter.Must(&otter.Options[K, V]{
		MaximumSize: size,
		OnAtomicDeletion: func(event otter.DeletionEvent[K, V]) {
			if event.Cause == otter.CauseOverflow {
				overflowed()
			}
		},
	})
}
