// Package backend is the contract between a decision and the stores that keep
// buckets. It knows keys and numbers, never Envoy's messages, rules or plans.
//
// A bucket counts the tokens that are in use under one key. A call is a list of
// [Request] values, each of which asks one bucket for tokens, and a [Store] decides
// the whole list together. Each request brings the numbers of its limit with it, as
// a [Shape], so a store has no configuration and no bucket is created beforehand.
//
// The packages memory, redis and estimated below this one keep buckets. [Split] and
// [Fallback] keep none: they are stores over other stores. The tests in
// test/storetest hold all of them to this contract.
package backend

import "time"

// A Store keeps buckets. Any number of goroutines may use it at once.
type Store interface {
	// Take decides one call, and puts the answer to requests[i] in results[i]. The
	// two slices must have the same length. Pass both to [Admits] to learn whether
	// the call passes.
	//
	// The call is all or nothing: unless it passes, only requests marked Always or
	// Overdraws are charged. Requests with the same key see each other's charges.
	//
	// The store gives up waiting at the deadline, unless that is the zero time.
	// After an error the charge may or may not have landed, so a call that is sent
	// again may be charged twice.
	//
	// The store keeps no reference to its arguments, so the caller may reuse them as
	// soon as Take returns.
	Take(deadline time.Time, requests []Request, results []Result) error
}

// An ImmediateStore is a Store that can be asked for an answer that it has at hand. A
// goroutine that must not block, such as a connection's reader, asks this first, and hands
// the call to one that may wait only if there is none.
type ImmediateStore interface {
	Store
	// TryTake is Take for a caller that cannot wait. If deciding would take a wait it
	// reports false, and has then changed no bucket.
	TryTake(requests []Request, results []Result) (decided bool)
}

// TryTake asks a store for an answer that it has at hand. A store that is not an
// ImmediateStore never has one.
func TryTake(store Store, requests []Request, results []Result) (decided bool) {
	immediate, ok := store.(ImmediateStore)
	return ok && immediate.TryTake(requests, results)
}

// Op is what a request does to its bucket.
type Op uint8

// The values are part of the Redis script's protocol.
const (
	// Take charges Cost, if that fits and the call passes.
	Take Op = iota
	// Probe reports whether Cost would fit, and charges nothing. It is still a use of
	// the bucket, which a store may create or keep for longer because of it.
	Probe
	// Refund gives Cost back, but never makes a bucket more than full. It is never
	// denied, and it lands whether or not its call passes.
	Refund
	// Peek is a Probe that leaves no trace, not even a new or rescaled bucket.
	Peek
	// Reset forgets the bucket's usage, so that it is full.
	Reset
)

// Policy says how a [Fallback] answers a request when its shared store fails.
type Policy uint8

// The policies, as on_store_error names them.
const (
	// FailLocal counts the request in this replica's memory, against an even share of the limit.
	FailLocal Policy = iota
	// FailAllow lets the request pass, uncounted.
	FailAllow
	// FailDeny denies the request.
	FailDeny
	// FailError fails the whole call with the store's error.
	FailError
)

// A Request asks one bucket for tokens.
type Request struct {
	// Key names the bucket. Keys that have the same text between their first braces,
	// such as "{alice}:day" and "{alice}:month", can always be decided in one atomic
	// step, since Redis Cluster keeps them on one server.
	Key []byte

	// Parent lets a bucket take over the usage that was kept under a shorter key. If
	// it is not zero, Key[:Parent] is the key of another request of the same call.
	// When this request's bucket does not exist yet, it begins as a copy of that one,
	// provided that one was last charged at this request's Shape.Price.
	Parent int

	// ParentKey does what Parent does, for a key that is no start of Key. It must be that of
	// the next request of the call, and does nothing if the two are not decided in one step.
	ParentKey []byte

	// Shape holds the numbers of the limit. It must not be nil.
	Shape *Shape

	// Cost is the tokens to charge, test for or give back, from 0 to MaxTokens. A place
	// in a Concurrent bucket costs 1.
	Cost int64

	// Excess is the rest of a cost that is more than MaxTokens, up to MaxBucketsUsed times
	// MaxCapacity in all. Only token and leaky buckets count it, and only beside a Cost
	// of MaxTokens.
	Excess int64

	// Overdraft is how many tokens past its capacity this charge may leave a token or leaky
	// bucket, if that is more than the usual further bucketful. MaxBucketsUsed bounds it.
	Overdraft int64

	// Op is what to do with Cost. The zero value charges it.
	Op Op

	// Always charges a Take even when it or its call is denied, which may leave the
	// bucket overdrawn. It does not keep the request from being denied. A Concurrent
	// bucket ignores it, since a denied call holds no place.
	Always bool

	// Overdraws charges a Take when this very request is denied, but not when only
	// another request of the call is. It is for Counter buckets alone.
	Overdraws bool

	// Advisory keeps a denial of this request from denying the call. Its result still
	// says Denied, and it then goes uncharged like any other that is denied.
	Advisory bool

	// Fresh asks for the shared state itself. A store that could answer from a denial
	// that it remembers, or from what it last heard, makes a round trip instead.
	Fresh bool

	// OnError says how a Fallback answers this request if its shared store fails.
	OnError Policy

	// Quota, if not zero, puts the request in a group with the adjacent requests that
	// have the same number. Groups are alternatives: they deny the call only when
	// every one of them holds a denied request. A group that holds one is spent. It
	// cannot serve the call, so it is charged as if the call were denied. Each group
	// has its own number, under OptionalQuota, which may be added to it.
	Quota uint16

	// MaxDelay is the longest that a LeakyBucket may keep this call waiting for its
	// turn. A request whose turn is further off is denied.
	MaxDelay time.Duration

	// Undoes, if not zero, makes this request a correction of an earlier charge, and is
	// the Reading from that charge's Result. A Refund then takes back from that charge
	// alone, so that what has lapsed since is not given back a second time. A Take
	// adds to that charge, or is a new charge if it has lapsed. A Reset makes every
	// earlier charge lapse.
	Undoes Reading

	// Place is the number by which a Concurrent bucket knows one request in flight. The
	// caller chooses it, above 0 and under 2^53, for the Take. The Refund that frees
	// the place brings the same number, with the Take's Reading in Undoes. A Refund
	// with no number frees the oldest place.
	Place uint64

	// Deferred lets a store answer from what it last heard, and count the request
	// later. It spares the guard of an Estimated limit a round trip for each call.
	Deferred bool

	// Registered marks a bucket of a consumer or group that has a record. Callers cannot
	// make more of those at will, so a store that is full forgets them last.
	Registered bool
}

// OptionalQuota is a bit of Request.Quota. It says that the call has a further alternative which
// the store is not asked about, so that its groups do not deny it even if all are spent. The
// value is part of the Redis script's protocol.
const OptionalQuota uint16 = 1 << 15

// IsCharged reports whether a Take lands in its bucket, given whether the call was admitted
// and whether this request was denied. For one of the [SpentGroups], no call is admitted.
func (r *Request) IsCharged(admitted, denied bool) bool {
	if r.Always {
		return true
	}
	if denied {
		return r.Overdraws
	}
	return admitted
}

// dependsOnAdmission reports whether a request is a charge that a denied call must not make.
func (r *Request) dependsOnAdmission() bool {
	return r.Op == Take && !r.Always
}

// A Reading is the level of a bucket at one instant.
type Reading struct {
	// At is the instant, in microseconds since the Unix epoch on the store's clock.
	At int64
	// Used is the tokens that count against Shape.Capacity. It is more than that
	// when the bucket is overdrawn.
	Used int64
	// Fallback is set if the shared store had failed, so that the request's Policy answered.
	Fallback bool
}

// A Result is one bucket's answer to one request.
type Result struct {
	// Reading is the bucket's level after any charge.
	Reading

	// Denied is set if this bucket refuses the request. Whether that denies the call
	// is for Admits to say.
	Denied bool

	// Surging is set with Denied if the cause is a sudden rise in calls, which an
	// acceleration guard has seen, and not a lack of tokens.
	Surging bool

	// Trips is set on the one request that takes an Acceleration guard over its bound,
	// and not on those that it denies afterwards. So each trip can be logged once.
	Trips bool

	// Remembered is set if the store repeated its answer to the same call, which it
	// denied moments ago, without looking at the bucket again.
	Remembered bool

	// OnlyShare is set if a Fallback answered from this replica's share, and the whole limit may
	// well have room for such a request. Wait and Reset then hold only while the outage lasts.
	OnlyShare bool

	// Failed marks the requests that Take's error is about, if it is not about all.
	// The others were then decided as if these had passed.
	Failed bool

	// Wait, for a denied request, is the time until it would pass. For a request that a
	// LeakyBucket admits, it is the time until its turn, for which the caller must hold it.
	Wait time.Duration

	// Reset is the time until the bucket is full again, or for a fixed or sliding
	// window, until the current window ends. A Concurrent bucket cannot know, and gives a
	// short time here and in Wait.
	Reset time.Duration
}

// Admits reports whether the call that got these results passes. It does unless a request
// outside any Quota group is denied, or every group holds a denied request. The denials
// of Advisory requests do not count.
func Admits(requests []Request, results []Result) bool {
	// The requests of a group are adjacent, so to count each group once it is enough to
	// remember the latest.
	var groups, deniedGroups int
	var lastGroup, lastDeniedGroup uint16
	for i := range requests {
		group := requests[i].Quota
		denied := results[i].Denied && !requests[i].Advisory
		if group == 0 {
			if denied {
				return false
			}
			continue
		}
		if group != lastGroup {
			groups++
			lastGroup = group
		}
		if denied && group != lastDeniedGroup && group&OptionalQuota == 0 {
			deniedGroups++
			lastDeniedGroup = group
		}
	}
	return groups == 0 || deniedGroups < groups
}

// SpentGroups returns the Quota of each group that holds a denied request, or nil if none does.
// The denials of Advisory requests do not count.
func SpentGroups(requests []Request, results []Result) (spent map[uint16]bool) {
	for i := range requests {
		r := &requests[i]
		if r.Quota == 0 || r.Advisory || !results[i].Denied {
			continue
		}
		if spent == nil {
			spent = map[uint16]bool{}
		}
		spent[r.Quota] = true
	}
	return spent
}
