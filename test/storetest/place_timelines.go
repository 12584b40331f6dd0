package storetest

import "github.com/tollgate-rls/tollgate/backend"

// placeTimelines follow docs/algorithms.md. The level is the places that are held.
func placeTimelines() []timeline {
	// A place may be freed at any moment, so every wait and reset is this short.
	const soon = 50 * ms
	two := window(backend.Concurrent, 2, 2*minute)
	return []timeline{
		{"a place is held until it is freed or lapses", two, []step{
			{0, take(1).named(1), passes(1, soon)},
			{10 * second, take(1).named(2), passes(2, soon)},
			{15 * second, take(1).named(3), denied(2, soon, soon)},
			{20 * second, refund(1).named(1).of(0), passes(1, soon)},
			{20 * second, take(1).named(4), passes(2, soon)},
			// A receipt that is sent again frees nobody else's.
			{30 * second, refund(1).named(1).of(0), passes(2, soon)},
			{130*second - us, look(), passes(2, soon)},
			{130 * second, look(), passes(1, soon)},
			{140 * second, look(), passes(0, 0)},
		}},
		{"places outlast an edit of the number or the lease", two, []step{
			{0, take(1).named(1), passes(1, soon)},
			{0, take(1).named(2), passes(2, soon)},
			{second, take(1).named(3).under(window(backend.Concurrent, 1, hour)), denied(2, soon, soon)},
			{second, take(1).named(4).under(window(backend.Concurrent, 3, hour)), passes(3, soon)},
			{second, reset(), passes(0, 0)},
		}},
	}
}
