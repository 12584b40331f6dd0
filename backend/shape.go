package backend

import "time"

// These bounds keep every sum below 2^53, up to which the doubles of Redis's Lua hold
// whole numbers exactly.
const (
	// MaxCapacity is the size of every bucket in tokens, unless a rule asks for less.
	MaxCapacity = 1_000_000_000_000_000
	// MaxTokens is the highest cost, and the level at which an overdrawn window stops counting.
	MaxTokens = 4 * MaxCapacity
	// MaxBucketsUsed is how many times its capacity a token or leaky bucket can have in use.
	// It is the exception: a level past 2^53 is rounded, in the caller's favour, by under a
	// trillionth of a bucket.
	MaxBucketsUsed = 128
	// MaxFactor bounds a Shape's Gain, Every and Period.
	MaxFactor = 1 << 50
	// MaxLogEntries bounds a sliding log. Past it, a charge joins the newest entry.
	MaxLogEntries = 10_000
)

// Algorithm is how a bucket regains its tokens. docs/algorithms.md compares the first five.
type Algorithm uint8

// The values are part of the Redis script's protocol. Their order means nothing.
const (
	// TokenBucket regains tokens at a steady rate.
	TokenBucket Algorithm = iota
	// LeakyBucket drains at a steady rate like a TokenBucket, and also makes each call
	// wait until the calls ahead of it have drained.
	LeakyBucket
	// FixedWindow regains all of its tokens at the end of each window.
	FixedWindow
	// SlidingWindow counts the current window, and a part of the one before that
	// shrinks evenly to nothing as the current one goes by.
	SlidingWindow
	// SlidingLog regains each charge one Period after it was made.
	SlidingLog
	// Counter is a fixed window whose tokens are whole hits, kept in Redis as
	// envoyproxy/ratelimit keeps it: an integer under the key and window start.
	Counter
	// Estimated is a trailing window that each replica counts by itself, and shares with
	// the others afterwards. Only the estimated store serves it.
	Estimated
	// Concurrent counts places, which calls hold until they are freed or a Period has
	// passed. A Take asks for one, and a Refund frees it.
	Concurrent
	// Acceleration is a guard against a sudden rise. It counts the tokens that are
	// taken in each Period, and trips when that is more than in the one before by over
	// Capacity. A silent Period, or a short lull, is not compared with. Once a Take that
	// is marked Always has tripped it, it denies
	// everything until the end of a Period that was back at the level before the rise,
	// or under Spent. It forgets a caller who has been silent for about Every.
	Acceleration
)

// countsInWindows reports whether an algorithm holds a charge for about a Period, as
// opposed to regaining it at a rate, or counting something other than usage.
func (a Algorithm) countsInWindows() bool {
	switch a {
	case FixedWindow, SlidingWindow, SlidingLog, Counter, Estimated:
		return true
	default:
		return false
	}
}

// A Shape holds the numbers of a limit. It travels with each request and is
// never stored, so changing a limit writes nothing. Times are microseconds.
//
// A limit of 100 calls a minute is, at its simplest:
//
//	Shape{Capacity: 100, Price: 1, Period: 60e6, Gain: 100, Every: 60e6}
//
// Rules give a bucket MaxCapacity tokens whatever its limit, and express the limit as
// the price of a call: here Capacity and Gain would be 1e15, and Price and Cost 1e13.
type Shape struct {
	// Algorithm is how the bucket regains its tokens, and decides which of the other
	// fields are read.
	Algorithm Algorithm

	// Stepped makes a TokenBucket regain a whole Period's tokens at once, at each
	// whole Period since its first use, and nothing in between.
	Stepped bool

	// Capacity is the tokens in a full bucket. For Concurrent it is the number of
	// places, and for Acceleration the rise that is allowed from one Period to the next.
	Capacity int64

	// Spent is the tokens that a new token or leaky bucket starts without.
	//
	// For Acceleration it is instead the level of calm: a guard that has tripped lets
	// go after a Period in which fewer tokens than this were offered.
	Spent int64

	// Period is the limit's period: the length of a window, the life of a log's charge,
	// or the time between the steps of a Stepped bucket. For Concurrent it is the lease
	// of a place, and for Acceleration the length of the spans that are compared.
	Period int64

	// Price is how many tokens one unit of the limit costs, where a unit is what the
	// rule counts, such as one call. It is Capacity divided by the most units that the
	// bucket holds, so a higher limit has a lower price.
	//
	// Cost is in tokens already, so the price serves to carry usage across a change of
	// limit. A bucket remembers the price at which it was last charged, and when a
	// request brings another, its tokens are converted to the same number of units.
	Price float64

	// Gain is the tokens that a token or leaky bucket regains in Every microseconds.
	// The rate is a fraction so that it can be exact.
	Gain int64

	// Every is the time in which a token or leaky bucket regains Gain tokens.
	//
	// For Acceleration it is instead how long the guard remembers a caller, from the
	// start of the last Period in which that caller offered anything.
	Every int64

	// Calendar, if it has a zone, says where the windows of a FixedWindow or a Counter
	// begin and end. Otherwise they are whole Periods since the Unix epoch.
	Calendar Calendar

	// MaxAcceleration, if not zero, denies an Estimated bucket while the calls offered
	// to one replica in a second exceed those of the second before by more than this.
	// It has nothing to do with the Acceleration algorithm.
	MaxAcceleration float64
}

// WindowEnd returns the end of the fixed window that holds the instant now. Both are
// microseconds since the Unix epoch, and the end belongs to the next window.
func (s *Shape) WindowEnd(now int64) int64 {
	if s.Calendar.Zone != nil {
		return s.Calendar.next(time.UnixMicro(now)).UnixMicro()
	}
	start := now - now%s.Period
	return start + s.Period
}
