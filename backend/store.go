// Package backend is the contract between a decision and the places that keep
// buckets. It knows keys and numbers, never Envoy's messages, rules or plans.
package backend

import "time"

// A Store keeps buckets.
type Store interface {
	// Take decides one call and fills results, which is as long as requests.
	// The call is all or nothing: unless Admits holds, only requests marked
	// Always are charged. A store gives up waiting at the deadline, if there is
	// one; after an error the charge may or may not have landed. It keeps no
	// reference to its arguments.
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
	Take   Op = iota // charge Cost if it fits
	Probe            // report whether Cost fits
	Refund           // give Cost back, never beyond full
	Peek             // a Probe that leaves no trace, not even a new or rescaled bucket
	Reset            // fill the bucket
)

// Policy says how to answer a request when its store fails.
type Policy uint8

// The policies, as on_store_error names them.
const (
	FailLocal Policy = iota
	FailAllow
	FailDeny
	FailError
)

// A Request asks one bucket for tokens.
type Request struct {
	// Key names the bucket. Keys that agree between their first braces can
	// always be decided in one atomic step.
	Key []byte
	// Parent, if not zero, is the length of a start of Key that names another
	// bucket of the call. A new bucket begins as a copy of that one, if it is stored
	// at the same Price.
	Parent int
	Shape  *Shape
	Cost   int64 // tokens, at most MaxTokens
	Op     Op

	Always bool // charged even when the call is denied, and may overdraw
	// Overdraws charges a Counter that is itself over its limit, though the rest of
	// the call goes uncharged.
	Overdraws bool
	Advisory  bool // its denial does not deny the call
	// Fresh asks a store that keeps a copy or a memory to consult the original.
	Fresh   bool
	OnError Policy

	// Quota, if not zero, numbers a group of adjacent requests. Groups are
	// alternatives: they deny the call only when each holds a denial.
	Quota uint16

	// MaxDelay is the longest that a leaky bucket may keep this call waiting.
	MaxDelay time.Duration

	// Undoes names an earlier charge by its result. A Refund takes back from that
	// charge alone, so that what has lapsed since is not given back a second time.
	// A Take adds to it, or is a new charge if it has lapsed.
	Undoes Reading

	// Place names the place that a Concurrent request takes or frees. It is under 2^53.
	Place uint64
	// Deferred lets a store answer from what it last heard, and count the request later.
	Deferred bool
}

// IsCharged reports whether a Take lands in its bucket, given whether the whole call was
// admitted and whether this request was denied.
func (r *Request) IsCharged(admitted, denied bool) bool {
	if r.Always {
		return true
	}
	if denied {
		return r.Overdraws
	}
	return admitted
}

// A Reading is the level of a bucket at one instant.
type Reading struct {
	At       int64 // microseconds since the Unix epoch, on the store's clock
	Used     int64 // tokens that count against the capacity
	Fallback bool  // the store had failed, so the request's Policy answered
}

// A Result is one bucket's answer, read after any charge.
type Result struct {
	Reading
	Denied     bool
	Surging    bool // denied by an acceleration guard
	Trips      bool // it is the request that trips an Acceleration guard
	Remembered bool // from a denial moments ago
	// Failed marks the requests that Take's error is about, if it is not about all.
	// The others were then decided as if these had passed.
	Failed bool
	// Wait is the time until the request would pass if it was denied, and
	// otherwise the time until its turn in a leaky bucket.
	Wait time.Duration
	// Reset is the time until the bucket is full or its window ends.
	Reset time.Duration
}

// Admits reports whether the call that got these results passes.
func Admits(requests []Request, results []Result) bool {
	var groups, spent int
	var lastGroup, lastSpent uint16
	for i := range requests {
		group, denied := requests[i].Quota, results[i].Denied && !requests[i].Advisory
		if group == 0 {
			if denied {
				return false
			}
			continue
		}
		if group != lastGroup {
			groups, lastGroup = groups+1, group
		}
		if denied && group != lastSpent {
			spent, lastSpent = spent+1, group
		}
	}
	return groups == 0 || spent < groups
}
