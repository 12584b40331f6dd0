package storetest

import "github.com/tollgate-rls/tollgate/backend"

// resetTimelines correct charges that a reset has wiped, beside charges that it has not.
func resetTimelines() []timeline {
	const name = "a reset leaves nothing of a charge to correct"
	return []timeline{
		{name, rate(backend.TokenBucket, 60, 60, minute), []step{
			{0, take(30), passes(30, 30*second)},
			{second, reset(), passes(0, 0)},
			{2 * second, take(20), passes(20, 20*second)},
			{2 * second, refund(30).of(0), passes(20, 20*second)},
			{2 * second, overdraw(5).of(0), passes(25, 25*second)},
			{2 * second, refund(20).of(2 * second), passes(5, 5*second)},
			// A later reset, of less usage, does not end the memory of the first.
			{3 * second, reset(), passes(0, 0)},
			{10 * second, take(20), passes(20, 20*second)},
			{10 * second, refund(30).of(0), passes(20, 20*second)},
		}},
		{name, rate(backend.LeakyBucket, 60, 60, minute), []step{
			{0, take(30), passes(30, 30*second)},
			{second, reset(), passes(0, 0)},
			{2 * second, take(20), passes(20, 20*second)},
			{2 * second, refund(30).of(0), passes(20, 20*second)},
		}},
		{name, window(backend.FixedWindow, 60, minute), []step{
			{0, take(30), passes(30, minute)},
			{second, reset(), passes(0, 59*second)},
			{2 * second, take(20), passes(20, 58*second)},
			{2 * second, refund(30).of(0), passes(20, 58*second)},
			{2 * second, refund(5).of(2 * second), passes(15, 58*second)},
		}},
		{name, window(backend.SlidingWindow, 60, minute), []step{
			{0, take(30), passes(30, minute)},
			{second, reset(), passes(0, 59*second)},
			{2 * second, take(20), passes(20, 58*second)},
			{2 * second, refund(30).of(0), passes(20, 58*second)},
			{90 * second, refund(30).of(0), passes(10, 30*second)},
			// An extra is a new charge, so it counts in full, and not as the previous window's.
			{90 * second, overdraw(8).of(0), passes(18, 30*second)},
			{90 * second, refund(10).of(2 * second), passes(13, 30*second)},
		}},
		{name, window(backend.SlidingLog, 60, minute), []step{
			{0, take(30), passes(30, minute)},
			{second, reset(), passes(0, 0)},
			{2 * second, take(20), passes(20, minute)},
			{2 * second, refund(30).of(0), passes(20, minute)},
			{3 * second, overdraw(5).of(0), passes(25, minute)},
			{3 * second, refund(20).of(2 * second), passes(5, minute)},
		}},
	}
}
