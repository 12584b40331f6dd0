package backend

import "time"

// These bounds keep every sum below 2^53, where Lua's doubles are still exact.
const (
	// MaxCapacity is the static size of a bucket unless a rule asks for less.
	MaxCapacity = 1_000_000_000_000_000
	// MaxTokens is where costs and overdrawn windows saturate.
	MaxTokens = 4 * MaxCapacity
	// MaxFactor bounds a Shape's Gain, Every and Period.
	MaxFactor = 1 << 50
	// MaxLogEntries bounds a sliding log. Past it, a charge joins the newest entry.
	MaxLogEntries = 10_000
)

// Algorithm is how a bucket regains its tokens.
type Algorithm uint8

// The values are part of the Redis script's protocol.
const (
	TokenBucket Algorithm = iota
	LeakyBucket
	FixedWindow
	SlidingWindow
	SlidingLog
	// Counter is a fixed window whose tokens are whole hits, kept in Redis as
	// envoyproxy/ratelimit keeps it: an integer under the key and window start.
	Counter
	// Estimated is a trailing window counted by each replica and shared later.
	Estimated
	// Concurrent counts places, which calls hold until they are freed or a Period has
	// passed. A Take asks for one, and a Refund frees it.
	Concurrent
	// Acceleration denies once more is offered in a Period than in the one before, by
	// over Capacity. It holds until a Period is back at that level, or under Spent. It
	// forgets a caller after Every.
	Acceleration
)

// A Shape holds the numbers of a limit. It travels with each request and is
// never stored, so changing a limit writes nothing. Times are microseconds.
type Shape struct {
	Algorithm Algorithm
	Stepped   bool  // refill only at whole periods
	Capacity  int64 // tokens in a full bucket
	Spent     int64 // tokens that a new bucket lacks
	Period    int64

	// Price is the tokens in one unit. A bucket remembers the price it was last
	// charged at, and is rescaled when a request brings another.
	Price float64

	// A token or leaky bucket regains Gain tokens in Every microseconds.
	Gain, Every int64

	// Calendar, if it has a zone, places fixed windows in place of Period.
	Calendar Calendar

	// MaxAcceleration, if not zero, denies an Estimated bucket while its offered
	// calls per second grow faster than this each second.
	MaxAcceleration float64
}

// WindowEnd returns the end of the fixed window that holds the instant now.
func (s *Shape) WindowEnd(now int64) int64 {
	if s.Calendar.Zone != nil {
		return s.Calendar.next(time.UnixMicro(now)).UnixMicro()
	}
	return now - now%s.Period + s.Period
}
