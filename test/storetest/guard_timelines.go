package storetest

import "github.com/tollgate-rls/tollgate/backend"

// guardTimelines follow docs/algorithms.md. The level is what the current minute was offered.
func guardTimelines() []timeline {
	// This is the docs' example: a rise of 20 a minute, on a limit of about 7 a minute.
	const forgetsAfter = 7 * minute
	guard := window(backend.Acceleration, 20, minute)
	guard.Spent = 7
	guard.Every = forgetsAfter.Microseconds()

	return []timeline{
		{"it holds until the rate is back", guard, []step{
			{0, take(30), passes(30, 0)},
			{1 * minute, take(50), passes(50, 0)},
			{2 * minute, take(40), passes(40, 0)},
			{3 * minute, take(60), passes(60, 0)},
			// This minute is lost, so the soonest that it can let go is the end of the next.
			{3 * minute, overdraw(1), trips(61, 2*minute)},
			{3 * minute, overdraw(29), surges(90, 2*minute)},
			{4 * minute, overdraw(90), surges(90, 2*minute)},
			{5 * minute, overdraw(40), surges(40, minute)},
			{6 * minute, take(60), passes(60, 0)},
		}},
		{"it lets go under the limit's own rate", guard, []step{
			// Minutes count from the first call.
			{10 * second, take(1), passes(1, 0)},
			{80 * second, overdraw(30), trips(30, 110*second)},
			{130 * second, overdraw(7), surges(7, 2*minute)},
			{190 * second, overdraw(6), surges(6, minute)},
			{250 * second, take(26), passes(26, 0)},
		}},
		{"silence and lulls are not compared with", guard, []step{
			{0, take(100), passes(100, 0)},
			{1 * minute, take(10), passes(10, 0)},
			{4 * minute, take(5), passes(5, 0)},
			{5 * minute, take(120), passes(120, 0)},
			{5 * minute, peek(1), surges(120, minute)},
		}},
		{"a call that it denies counts only if it is marked Always", guard, []step{
			{0, take(30), passes(30, 0)},
			{1 * minute, take(51), surges(0, minute)},
			{1 * minute, take(50), passes(50, 0)},
		}},
		{"a silent caller is forgotten", guard, []step{
			{0, take(100), passes(100, 0)},
			{forgetsAfter - us, peek(121), surges(0, us)},
			{forgetsAfter, take(200), passes(200, 0)},
		}},
		{"the clock steps back", guard, []step{
			{10 * minute, take(1), passes(1, 0)},
			{11 * minute, overdraw(30), trips(30, 2*minute)},
			{11*minute - 50*ms, overdraw(1), surges(31, 2*minute+50*ms)},
			// After a large step, its minutes cannot be compared, so it starts afresh.
			{minute, take(30), passes(30, 0)},
		}},
		{"the largest offer", guard, []step{
			// The count stops at half of the largest cost, and is still exact a minute later.
			{0, take(maxTokens), passes(maxTokens/2, 0)},
			{minute, take(1), passes(1, 0)},
			{minute, peek(maxTokens/2 + 19), passes(1, 0)},
			{minute, peek(maxTokens/2 + 20), surges(1, minute)},
		}},
	}
}
