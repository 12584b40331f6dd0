package config

import (
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/bans"
)

// A Limit is an amount in a period, and how it is enforced. It is of one of three kinds:
//
//   - An Unlimited one allows every call. Only its Name and Replaces matter.
//   - One on requests in flight has the algorithm backend.Concurrent and a Lease, but no
//     Unit. Its Amount is the number of places.
//   - Any other is on a rate: Amount in each period of Multiplier times Unit.
//
// Amounts are in the units of the Meter, or in hits if there is none.
type Limit struct {
	Name string
	// Replaces names the limits that are dropped from any call that this one applies to.
	Replaces  []string
	Unlimited bool
	// Hidden keeps the limit out of headers, and out of the statuses that Envoy makes them of.
	Hidden bool

	// Amount is what each period allows. If it is 0, the limit denies every call.
	Amount     Amount
	Unit       Unit
	Multiplier uint32

	Algorithm backend.Algorithm
	// Burst is what a full bucket holds. It is Amount unless the rule says otherwise.
	Burst Amount
	// Initial is what a new bucket holds, which is at most Burst.
	Initial Amount
	// Stepped refills a token bucket once each period, and not steadily (refill: interval).
	Stepped bool
	// Zone, if set, is the time zone whose calendar a fixed window follows.
	Zone *time.Location
	// CycleDay, if not zero, is the day on which its calendar months begin. No rule sets it: a
	// plan's limit is given that of its holder.
	CycleDay int

	// Per, if set, holds the entry keys that identify the bucket, sorted.
	Per []string
	// Always charges denied calls as well as admitted ones (charge: always).
	Always bool
	// Overdraws charges a denied call to this limit if it is the one that is over. It is
	// only for envoyproxy/ratelimit's counters.
	Overdraws bool
	// Capacity is the number of internal tokens that a full bucket is divided into.
	Capacity int64
	// RandomRounding makes a price whole tokens at random, and not by rounding down.
	RandomRounding bool
	// OnStoreError is what happens to a call when Redis fails.
	OnStoreError backend.Policy

	// Meter, if set, says what each call weighs.
	Meter *Meter
	// MaxWeight, if not zero, refuses any call that weighs more.
	MaxWeight Amount
	// MaxGrowth, if set, refuses calls while their settled weight grows too fast.
	MaxGrowth *Growth
	// MaxAcceleration, if not zero, is by how many calls a second the rate may rise each
	// second. It is max_acceleration as a plain number, which only an estimated limit takes.
	MaxAcceleration float64
	// AccelerationRate, if not zero, is the most that one AccelerationUnit may be offered
	// beyond the one before. The two are max_acceleration as a map.
	AccelerationRate Amount
	AccelerationUnit Unit
	OnExceeded       Response
	// NotifyAt holds, in ascending order, the percentages of the amount at which usage is
	// posted to the webhook.
	NotifyAt []Amount

	// Lease is how long a place is held if it is never freed. It is set only for a limit
	// on requests in flight.
	Lease time.Duration
}

// Growth trips when the mean settled weight in a Window is Factor times that
// of the window before.
type Growth struct {
	Factor float64
	Window time.Duration
}

// A Response is what happens to a call that exceeds a limit. Its zero value is a plain denial.
type Response struct {
	Action Action
	// Body and Headers are sent with a denial.
	Body    string
	Headers []Header
	// Class is sent upstream with a call that Degrade lets through.
	Class string
	// MaxDelay is the longest that Delay holds a call.
	MaxDelay time.Duration
	// Notify posts to the webhook, at most once for a bucket and period.
	Notify bool
	// Shadow counts and reports a denial without enforcing it. Action is then Deny.
	Shadow bool
	// Ban, if set, bans a bucket that is denied too often.
	Ban *bans.Policy
}

// A Header is an HTTP header.
type Header struct{ Name, Value string }

// An Action is the kind of a Response. Stricter ones are lower.
type Action uint8

// The actions of on_exceeded. Their order matters: they run from the strictest to the most
// lenient, other packages compare them by that, and each is an index into actionNames.
const (
	Deny    Action = iota // refuse the call
	Delay                 // hold it until it fits, and refuse it if that would take too long
	Degrade               // allow it, marked with a class
	Flag                  // allow it, and only report it
)

func (a Action) String() string { return actionNames[a] }

// alwaysAllows reports whether the action never ends in a denial.
func (a Action) alwaysAllows() bool { return a == Degrade || a == Flag }

// AlgorithmName returns what rule files call an algorithm.
func AlgorithmName(a backend.Algorithm) string {
	// These two are chosen by other keys, and so are no words of the key algorithm.
	switch a {
	case backend.Estimated:
		return "estimated"
	case backend.Concurrent:
		return "concurrent"
	default:
		return algorithmNames[a]
	}
}

// The words for the values of an enumeration. The index of a word is its value, which is how
// rule files and flags are read.
var (
	actionNames = []string{
		Deny:    "deny",
		Delay:   "delay",
		Degrade: "degrade",
		Flag:    "flag",
	}
	algorithmNames = []string{
		backend.TokenBucket:   "token_bucket",
		backend.LeakyBucket:   "leaky_bucket",
		backend.FixedWindow:   "fixed_window",
		backend.SlidingWindow: "sliding_window",
		backend.SlidingLog:    "sliding_log",
	}
	policyNames = []string{
		backend.FailLocal: "local",
		backend.FailAllow: "allow",
		backend.FailDeny:  "deny",
		backend.FailError: "error",
	}
)

// The words of the keys that choose between two things. The first is what readWord falls back on.
var (
	chargeNames      = []string{"admitted", "always"}
	roundingNames    = []string{"down", "random"}
	refillNames      = []string{"greedy", "interval"}
	consistencyNames = []string{"exact", "estimated"}
)
