package storetest

import "github.com/tollgate-rls/tollgate/backend"

// rateTimelines are those of the token and leaky buckets. An answer reads
// passes(used, reset), or denied or queues(used, wait, reset).
func rateTimelines() []timeline {
	const token, leaky = backend.TokenBucket, backend.LeakyBucket

	// This is the docs' example. A token comes back every 100 ms.
	tenASecond := rate(token, 50, 10, second)

	startsWithTen := tenASecond
	startsWithTen.Spent = 40

	stepped := rate(token, 10, 10, second)
	stepped.Stepped = true

	savesUp := rate(token, 300, 100, 30*day)
	savesUp.Stepped = true
	savesUp.Spent = 200

	slowest := rate(token, maxCapacity, 1, backend.MaxFactor*us)
	fiveASecond := rate(leaky, 5, 5, second)

	return []timeline{
		{"a burst, and then the rate", tenASecond, []step{
			{0, take(50), passes(50, 5*second)},
			{0, take(1), denied(50, 100*ms, 5*second)},
			{100*ms - us, take(1), denied(50, us, 4900*ms+us)},
			{100 * ms, take(1), passes(50, 5*second)},
			{1100 * ms, take(11), denied(40, 100*ms, 4*second)},
			{1100 * ms, take(10), passes(50, 5*second)},
			// However long it rests, it holds no more than the burst.
			{hour, take(51), denied(0, 0, 0)},
			{hour, take(50), passes(50, 5*second)},
		}},
		{"waits round up, and fractions are carried", rate(token, 3, 3, second), []step{
			// Tokens come back at 333,333.3 and 666,666.7 microseconds, and at one second.
			{0, take(3), passes(3, second)},
			{0, take(1), denied(3, 333_334*us, second)},
			{333_333 * us, take(1), denied(3, us, 666_667*us)},
			{333_334 * us, take(1), passes(3, second)},
			{666_666 * us, take(1), denied(3, us, 666_668*us)},
			{666_667 * us, take(1), passes(3, second)},
			{second, take(1), passes(3, second)},
		}},
		{"initial", startsWithTen, []step{
			{0, take(11), denied(40, 100*ms, 4*second)},
			// The denied call has started the bucket, which has been filling since.
			{100 * ms, take(11), passes(50, 5*second)},
			// It is full at 5.1 s, is remembered for an hour, and then starts anew.
			{5100*ms + hour - us, look(), passes(0, 0)},
			{5100*ms + hour, look(), passes(40, 4*second)},
			{2 * hour, reset(), passes(0, 0)},
			{2 * hour, take(50), passes(50, 5*second)},
		}},
		{"saved allowance is remembered for ten periods", savesUp, []step{
			{0, take(60), passes(260, 90*day)},
			{91 * day, look(), passes(0, 0)},
			{390*day - us, look(), passes(0, 0)},
			{390 * day, look(), passes(200, 60*day)},
		}},
		{"refill at whole periods since the first use", stepped, []step{
			{300 * ms, take(10), passes(10, second)},
			{second, take(1), denied(10, 300*ms, 300*ms)},
			{1300 * ms, take(4), passes(4, second)},
			{3800 * ms, take(1), passes(1, 500*ms)},
		}},
		{"the clock steps back", tenASecond, []step{
			{10 * second, take(50), passes(50, 5*second)},
			// A small step is waited for, and the same 50 ms are not regained twice.
			{9950 * ms, take(1), denied(50, 150*ms, 5050*ms)},
			{10 * second, take(1), denied(50, 100*ms, 5*second)},
			// After a large one, the bucket moves onto the new clock with its usage.
			{2 * second, take(1), denied(50, 100*ms, 5*second)},
			{2100 * ms, take(1), passes(50, 5*second)},
		}},
		{"an overdraft stops at twice the burst", tenASecond, []step{
			{0, take(50), passes(50, 5*second)},
			{0, overdraw(1), denied(51, 200*ms, 5100*ms)},
			{0, overdraw(1000), denied(100, 10*second, 10*second)},
			{5 * second, take(1), denied(50, 100*ms, 5*second)},
			{5100 * ms, take(1), passes(50, 5*second)},
		}},
		{"a refund gives back only what has not been regained", tenASecond, []step{
			{0, take(20), passes(20, 2*second)},
			{1500 * ms, take(30), passes(35, 3500*ms)},
			{1500 * ms, refund(20).of(0), passes(30, 3*second)},
			{1500 * ms, refund(100), passes(0, 0)},
		}},
		{"a changed price keeps the calls that were used", priced(token, 100), []step{
			{0, take(30 * 6), passes(30*6, 18*second)},
			{0, take(12).under(priced(token, 50)), passes(31*12, 37200*ms)},
			// 31 calls are more than this limit holds, so it starts with nothing left.
			{0, take(60).under(priced(token, 10)), denied(600, 6*second, minute)},
			{0, take(3).under(priced(token, 200)), passes(32*3, 9600*ms)},
		}},
		{"a lowered limit recovers at its own pace, and forgets nothing", priced(token, 100), []step{
			{0, take(30 * 6), passes(30*6, 18*second)},
			{6 * second, take(60).under(priced(token, 10)), passes(600, minute)},
			// Of the 31 calls, 100 a minute has regained 10 in those six seconds.
			{6 * second, look(), passes(21*6, 12600*ms)},
		}},
		{"the largest cost", rate(token, maxCapacity, maxCapacity, second), []step{
			{0, take(maxTokens), denied(0, 0, 0)},
			{0, overdraw(maxTokens), denied(2*maxCapacity, 2*second, 2*second)},
			{second + us, take(maxCapacity / 1_000_000), passes(maxCapacity, second)},
			{100 * 365 * day, look(), passes(0, 0)},
		}},
		{"a refill whose product passes 64 bits", rate(token, maxCapacity, maxCapacity, 365*day), []step{
			{0, take(maxCapacity), passes(maxCapacity, 365*day)},
			{73 * day, take(maxCapacity/5 + 1), denied(maxCapacity/5*4, us, 292*day)},
			{73 * day, take(maxCapacity / 5), passes(maxCapacity, 365*day)},
		}},
		{"the slowest rate", slowest, []step{
			// The time until it is full saturates, and does not wrap.
			{0, take(maxCapacity), passes(maxCapacity, maxTokens*us)},
			{0, take(1), denied(maxCapacity, backend.MaxFactor*us, maxTokens*us)},
			{backend.MaxFactor * us, take(1), passes(maxCapacity, maxTokens*us)},
		}},

		{"one call goes at once, four follow, and the rest are denied", fiveASecond, []step{
			{0, take(1), passes(1, 200*ms)},
			{0, take(1), queues(2, 200*ms, 400*ms)},
			{0, take(1), queues(3, 400*ms, 600*ms)},
			{0, take(1), queues(4, 600*ms, 800*ms)},
			{0, take(1), queues(5, 800*ms, second)},
			{0, take(1), denied(5, 200*ms, second)},
			{200 * ms, take(1), queues(5, 800*ms, second)},
		}},
		{"a turn past the deadline is denied", fiveASecond, []step{
			{0, take(1).within(0), passes(1, 200*ms)},
			{0, take(1).within(300 * ms), queues(2, 200*ms, 400*ms)},
			{0, take(1).within(300 * ms), denied(2, 100*ms, 400*ms)},
			{100 * ms, take(1).within(300 * ms), queues(3, 300*ms, 500*ms)},
		}},
		{"turns round up, and do not drift", rate(leaky, 3, 3, second), []step{
			{0, take(1), passes(1, 333_334*us)},
			{0, take(1), queues(2, 333_334*us, 666_667*us)},
			{0, take(1), queues(3, 666_667*us, second)},
		}},
		{"the clock steps back", fiveASecond, []step{
			{10 * second, take(1), passes(1, 200*ms)},
			{9950 * ms, take(1), queues(2, 250*ms, 450*ms)},
			{2 * second, take(1), queues(3, 400*ms, 600*ms)},
		}},
		{"a changed price drains the same queue at the new rate", priced(leaky, 10), []step{
			{0, take(60), passes(60, 6*second)},
			{0, take(6).under(priced(leaky, 100)), queues(2*6, 600*ms, 1200*ms)},
		}},
		{"an overdraft stops at twice the burst", rate(leaky, maxCapacity, maxCapacity, second), []step{
			{0, overdraw(maxTokens), denied(2*maxCapacity, 2*second, 2*second)},
			{0, take(maxCapacity / 5), denied(2*maxCapacity, 1200*ms, 2*second)},
			{1200 * ms, take(maxCapacity / 5), queues(maxCapacity, 800*ms, second)},
		}},
	}
}
