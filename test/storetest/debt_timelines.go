package storetest

import "github.com/tollgate-rls/tollgate/backend"

// debtTimelines are those of token and leaky buckets that are charged many times what they hold.
func debtTimelines() []timeline {
	const token, full = backend.TokenBucket, maxCapacity

	// These are as rules give them: 10,000 a minute, and 5,000.
	high := rate(token, full, full, minute)
	high.Price = full / 10_000
	low := high
	low.Price = full / 5_000

	return []timeline{
		{"a debt is regained at the bucket's rate", rate(token, 50, 10, second), []step{
			{0, owe(500), denied(500, 50*second, 50*second)},
			// Denied calls that are charged dig it no deeper.
			{0, overdraw(50), denied(500, 50*second, 50*second)},
			{45 * second, take(1), denied(50, 100*ms, 5*second)},
			{45100 * ms, take(1), passes(50, 5*second)},
			{hour, owe(1_000_000), denied(128*50, 640*second, 640*second)},
		}},
		{"a debt past the largest cost", high, []step{
			{0, owe(8 * full), denied(8*full, 8*minute, 8*minute)},
			{minute, owe(full), denied(8*full, 8*minute, 8*minute)},
			{2 * minute, refund(2 * full), passes(5*full, 5*minute)},
			{5 * minute, take(full / 2), denied(2*full, 90*second, 2*minute)},
			// So large a refill is worked out in doubles, and errs in the caller's favour.
			{390 * second, take(full / 2), passes(full-64, minute)},
		}},
		{"a debt past 2^53 is rounded down", high, []step{
			{0, owe(100 * full), denied(100*full-64, 100*minute, 100*minute)},
			{0, whole(refund(99 * full)), passes(full-128, minute)},
		}},
		{"a lowered limit is as far in debt, and forgets nothing", high, []step{
			{0, owe(6 * full), denied(6*full, 6*minute, 6*minute)},
			{0, owe(2 * full).under(low), denied(8*full, 8*minute, 8*minute)},
			{0, look(), denied(7*full, 6*minute, 7*minute)},
			{0, refund(7 * full / 2).under(low), passes(9*full/2, 270*second)},
			{0, look(), denied(21*full/4, 255*second, 315*second)},
		}},
		{"a reset ends a debt", high, []step{
			{0, owe(8 * full), denied(8*full, 8*minute, 8*minute)},
			{second, reset(), passes(0, 0)},
			{second, take(full), passes(full, minute)},
		}},
		{"a debt is a long queue", rate(backend.LeakyBucket, full, full, second), []step{
			{0, owe(8 * full), denied(8*full, 8*second, 8*second)},
			{2 * second, take(full / 2), denied(6*full, 5500*ms, 6*second)},
		}},
	}
}
