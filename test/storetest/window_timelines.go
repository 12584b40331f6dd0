package storetest

import (
	"slices"
	"testing"
	"time"
	_ "time/tzdata" // so that the calendars need no zone files

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// windowTimelines are those of the algorithms that hold a charge for about a period. An
// answer reads passes(used, reset) or denied(used, wait, reset).
func windowTimelines(t testing.TB) []timeline {
	return slices.Concat(
		boundaryTimelines(t, backend.FixedWindow),
		boundaryTimelines(t, backend.Counter),
		fixedWindowTimelines(),
		slidingWindowTimelines(),
		slidingLogTimelines(),
	)
}

// boundaryTimelines hold for a counter as for a fixed window.
func boundaryTimelines(t testing.TB, algorithm backend.Algorithm) []timeline {
	paris, err := time.LoadLocation("Europe/Paris")
	testenv.Must(t, err)
	parisDays := window(algorithm, 10, day)
	parisDays.Calendar = backend.Calendar{Zone: paris, Days: 1}

	quarters := window(algorithm, 10, 90*day)
	quarters.Calendar = backend.Calendar{Zone: time.UTC, Months: 3}

	return []timeline{
		{"twice the limit across the end of a window", window(algorithm, 10, minute), []step{
			{59 * second, take(10), passes(10, second)},
			{minute - us, take(1), denied(10, us, us)},
			{minute, take(10), passes(10, minute)},
			{minute, take(1), denied(10, minute, minute)},
		}},
		{"with no calendar, weeks start on Thursday", window(algorithm, 10, 7*day), []step{
			{0, take(10), passes(10, 3*day)},
			{3 * day, take(1), passes(1, 7*day)},
		}},
		{"days in Paris", parisDays, []step{
			// In winter, midnight there is at 23:00 UTC.
			{0, take(10), passes(10, 23*hour)},
			{23*hour - us, take(1), denied(10, us, us)},
			{23 * hour, take(1), passes(1, day)},
			// The clocks go forward on 28 March, which is 83 days on and lasts 23 hours.
			{83*day - hour, take(10), passes(10, 23*hour)},
			{84*day - 2*hour, take(1), passes(1, day)},
		}},
		{"quarters", quarters, []step{
			// It is 87 days to 1 April, and 91 more to 1 July.
			{0, take(10), passes(10, 87*day)},
			{87*day - us, take(1), denied(10, us, us)},
			{87 * day, take(1), passes(1, 91*day)},
		}},
		{"an overdraft stops at four times the largest limit", window(algorithm, maxCapacity, minute), []step{
			{0, take(maxTokens), denied(0, minute, minute)},
			{0, overdraw(3 * maxCapacity), denied(3*maxCapacity, minute, minute)},
			{0, overdraw(maxTokens), denied(4*maxCapacity, minute, minute)},
			{minute, take(maxCapacity), passes(maxCapacity, minute)},
		}},
	}
}

func fixedWindowTimelines() []timeline {
	const fixed = backend.FixedWindow
	tenAMinute := window(fixed, 10, minute)
	return []timeline{
		{"the clock steps back", tenAMinute, []step{
			{minute, take(10), passes(10, minute)},
			// A small step does not reopen the window before.
			{minute - 50*ms, take(1), denied(10, minute+50*ms, minute+50*ms)},
			// After a large one, the usage moves into the new clock's window.
			{10 * second, take(1), denied(10, 50*second, 50*second)},
			{minute, take(1), passes(1, minute)},
		}},
		{"a refund stays in its own window", tenAMinute, []step{
			{10 * second, take(5), passes(5, 50*second)},
			{70 * second, take(4), passes(4, 50*second)},
			{70 * second, refund(5).of(10 * second), passes(4, 50*second)},
			{70 * second, refund(1).of(70 * second), passes(3, 50*second)},
			{70 * second, refund(100), passes(0, 50*second)},
		}},
		{"a changed price keeps the calls that were used", priced(fixed, 100), []step{
			{0, take(30 * 6), passes(30*6, minute)},
			{0, take(12).under(priced(fixed, 50)), passes(31*12, minute)},
			{0, take(60).under(priced(fixed, 10)), denied(31*60, minute, minute)},
			// An extra charge under the low limit counts as one call under the high one.
			{0, overdraw(60).under(priced(fixed, 10)), denied(32*60, minute, minute)},
			{0, take(3).under(priced(fixed, 200)), passes(33*3, minute)},
		}},
		{"a changed price rounds down, and only with a charge", priced(fixed, 100), []step{
			{0, take(5), passes(5, minute)},
			{0, take(601).under(priced(fixed, 200)), denied(2, minute, minute)},
			{0, look(), passes(5, minute)},
		}},
	}
}

func slidingWindowTimelines() []timeline {
	const sliding = backend.SlidingWindow
	hundredAMinute := window(sliding, 100, minute)
	return []timeline{
		{"the previous window fades", hundredAMinute, []step{
			{30 * second, take(40), passes(40, 30*second)},
			// A quarter of the way into the next, 30 of them still count. One goes every 1.5 s.
			{75 * second, look(), passes(30, 45*second)},
			{75 * second, take(70), passes(100, 45*second)},
			{75 * second, take(1), denied(100, 1500*ms, 45*second)},
			{76500 * ms, take(1), passes(100, 43500*ms)},
			// Half of those 71 is 35.5, which rounds up.
			{150 * second, look(), passes(36, 30*second)},
			{180 * second, look(), passes(0, minute)},
		}},
		{"a wait reaches into the next window", hundredAMinute, []step{
			{0, take(100), passes(100, minute)},
			{30 * second, take(10), denied(100, 36*second, 30*second)},
			{66*second - us, take(10), denied(91, us, 54*second+us)},
			{66 * second, take(10), passes(100, 54*second)},
		}},
		{"the clock steps back", hundredAMinute, []step{
			{150 * second, take(40), passes(40, 30*second)},
			{180 * second, take(60), passes(100, minute)},
			// After a small step, the previous window counts in full and no more.
			{180*second - 50*ms, look(), passes(100, minute+50*ms)},
			// After a large one both counts move, and 45 s of the new window are left.
			{15 * second, take(10), passes(100, 45*second)},
			{90 * second, look(), passes(35, 30*second)},
		}},
		{"a refund finds its window", hundredAMinute, []step{
			{30 * second, take(40), passes(40, 30*second)},
			{90 * second, take(10), passes(30, 30*second)},
			{90 * second, refund(20).of(30 * second), passes(20, 30*second)},
			// With no time, it takes the 10 of this window and then 4 of the last one's 20.
			{90 * second, refund(14), passes(8, 30*second)},
		}},
		{"a changed price keeps the calls that were used", priced(sliding, 100), []step{
			{30 * second, take(30 * 6), passes(30*6, 30*second)},
			{90 * second, take(12).under(priced(sliding, 50)), passes((15+1)*12, 30*second)},
			// To a limit of 10 the last window was an overdraft, so only half of 10 still counts.
			{90 * second, take(60).under(priced(sliding, 10)), passes((5+2)*60, 30*second)},
			{90 * second, look(), passes((15+2)*6, 30*second)},
		}},
		{"an overdraft stops at four times the largest limit", window(sliding, maxCapacity, minute), []step{
			{0, overdraw(maxTokens), denied(4*maxCapacity, 2*minute, minute)},
			{0, overdraw(maxTokens), denied(4*maxCapacity, 2*minute, minute)},
			// It ends with its window, and only the limit is carried over.
			{minute, look(), passes(maxCapacity, minute)},
			{90 * second, look(), passes(maxCapacity/2, 30*second)},
		}},
	}
}

func slidingLogTimelines() []timeline {
	const log = backend.SlidingLog
	const quarter = 15 * minute
	fiveInAQuarter := window(log, 5, quarter)
	return []timeline{
		{"a sixth call passes once the first is a period old", fiveInAQuarter, []step{
			{0, take(1), passes(1, quarter)},
			{minute, take(2), passes(3, quarter)},
			{10 * minute, take(2), passes(5, quarter)},
			{14 * minute, take(1), denied(5, minute, 11*minute)},
			{14 * minute, take(3), denied(5, 2*minute, 11*minute)},
			{quarter - us, take(1), denied(5, us, 10*minute+us)},
			{quarter, take(1), passes(5, quarter)},
			{2 * quarter, look(), passes(0, 0)},
		}},
		{"the clock steps back", fiveInAQuarter, []step{
			{20 * minute, take(2), passes(2, quarter)},
			{30 * minute, take(2), passes(4, quarter)},
			// After a small step, a charge lapses no sooner than the one before it.
			{30*minute - 50*ms, take(1), passes(5, quarter+50*ms)},
			// After a large one, the newest charge is as if just made, and the first 10 minutes old.
			{5 * minute, take(1), denied(5, 5*minute, quarter)},
			{10 * minute, take(1), passes(4, quarter)},
		}},
		{"a correction goes with its own charge", fiveInAQuarter, []step{
			{0, take(2), passes(2, quarter)},
			{10 * minute, take(1), passes(3, quarter)},
			{11 * minute, refund(5).of(0), passes(1, 14*minute)},
			{12 * minute, take(2).of(10 * minute), passes(3, 13*minute)},
			{25 * minute, take(2), passes(2, quarter)},
			{25 * minute, refund(3).of(10 * minute), passes(2, quarter)},
		}},
		{"a changed price keeps the calls that were used", priced(log, 100), []step{
			{0, take(30 * 6), passes(30*6, minute)},
			{30 * second, take(12).under(priced(log, 50)), passes(31*12, minute)},
			{30 * second, take(60).under(priced(log, 10)), denied(31*60, 30*second, minute)},
			{minute, take(60).under(priced(log, 10)), passes(2*60, minute)},
			{minute, look().under(priced(log, 200)), passes(2*3, minute)},
		}},
		{"a changed price rounds each charge down", priced(log, 100), []step{
			{0, take(5), passes(5, minute)},
			{second, take(5), passes(10, minute)},
			{second, look().under(priced(log, 200)), passes(2+2, minute)},
		}},
		{"an overdraft stops at four times the largest limit", window(log, maxCapacity, quarter), []step{
			{0, overdraw(3 * maxCapacity), denied(3*maxCapacity, quarter, quarter)},
			// What is too much comes off the older charge.
			{5 * minute, overdraw(3 * maxCapacity), denied(4*maxCapacity, quarter, quarter)},
			{quarter, take(1), denied(3*maxCapacity, 5*minute, 5*minute)},
			{20 * minute, take(maxCapacity), passes(maxCapacity, quarter)},
		}},
	}
}
