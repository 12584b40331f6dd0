// Package bucket is the arithmetic of one call. It does no I/O, takes no lock and reads no
// clock: a store loads the call's buckets, passes them to [Decide] with the time, and
// writes back those that are then Dirty.
//
// The Redis script mirrors the part that changes a bucket, and the tests named
// TestLuaAndGoAgree hold the two to identical answers. Lua has only doubles, so wherever
// this package uses them, the order of the operations is part of that agreement.
//
// Nothing here overflows. Quotients and the levels of windows stop at backend.MaxTokens, a
// token bucket's level at backend.MaxBucketsUsed, and what is charged past that is forgotten.
// The timelines in test/storetest show each algorithm at work.
package bucket

import "github.com/tollgate-rls/tollgate/backend"

// State is what a store keeps of a bucket. Times are Unix microseconds.
type State struct {
	Used    int64   // the tokens in use, as of the last change
	At      int64   // a time, whose meaning each algorithm gives
	Aux     int64   // a further number, whose meaning each algorithm gives
	Price   float64 // the Shape.Price in which the tokens are counted
	Expires int64   // from then on the bucket is the same as a new one
}

// A Bucket is a State being worked on. The zero value is a new bucket.
type Bucket struct {
	State
	// Log holds a sliding log's charges, the places that are held, or what a token
	// bucket hides or owes. Only free overwrites its entries: every other change is made
	// to a clone, or appends. So a copy of the Bucket is a snapshot to go back to.
	Log []Entry
	// Dirty is set if the store must write the bucket back.
	Dirty bool
	// Tombstone says when the bucket was last reset. A store keeps it under another key, and
	// sets it only for a call with a request that [NeedsTombstone].
	Tombstone *Bucket
	// taken is the place that this call has taken, which it may ask for again.
	taken uint64
}

// An Entry is one item of a bucket's Log. In a sliding log it is a charge and its time.
// places.go and hidden.go say what they keep in one.
type Entry struct {
	At     int64
	Tokens int64
}

// clockSlack is how far, in microseconds, a clock may step back and simply be waited for.
// After a longer step, as in a failover, a bucket is moved onto the new clock.
const clockSlack = 100_000

// A Slot holds one bucket for the length of a call.
type Slot struct {
	Bucket
	before Bucket // what to go back to if the call is denied
}

// Inherit starts a new bucket as a copy of its request's Parent, if that was last charged
// at the request's price. At another, the usage is another limit's.
func (s *Slot) Inherit(parent *Slot, r *backend.Request, now int64) {
	isNew := s.Expires <= now
	if isNew && parent.Expires > now && parent.Price == r.Shape.Price {
		s.State = parent.State
		s.Log = parent.Log
		s.Dirty = r.Op != backend.Peek
	}
}

// Decide applies one call, all or nothing. slots[i] holds the bucket of
// requests[i]; requests with one key share a slot.
func Decide(requests []backend.Request, slots []*Slot, now int64, results []backend.Result) {
	// Freeing a place overwrites the log, so it must come before the snapshots.
	for i := range requests {
		if frees(&requests[i]) {
			free(&slots[i].Bucket, &requests[i], now)
		}
	}
	for _, slot := range slots {
		slot.before = slot.Bucket
	}

	// The first pass charges as if the call were admitted. That way a request sees the
	// charges of those before it on the same bucket, and most calls need no second pass.
	for i := range requests {
		results[i] = apply(&slots[i].Bucket, &requests[i], now, true)
	}
	// A lone request that was denied has already gone without its charge.
	if len(requests) == 1 {
		return
	}
	admitted := backend.Admits(requests, results)
	spent := backend.SpentGroups(requests, results)
	if admitted && spent == nil {
		return
	}

	// The call is denied or a group is spent, so start again without the charges that this rules out.
	// The verdicts and waits of the first pass hold, and only the levels are corrected.
	for _, slot := range slots {
		slot.Bucket = slot.before
	}
	for i := range requests {
		passes := admitted && !spent[requests[i].Quota] && !results[i].Denied
		again := apply(&slots[i].Bucket, &requests[i], now, passes)
		results[i].Used = again.Used
		results[i].Reset = again.Reset
	}
}

// apply applies one request, given whether its call is admitted.
func apply(b *Bucket, r *backend.Request, now int64, admitted bool) backend.Result {
	switch r.Shape.Algorithm {
	case backend.Concurrent:
		return applyToPlaces(b, r, now, admitted)
	case backend.Acceleration:
		return applyToGuard(b, r, now, admitted)
	default:
		return applyToTokens(b, r, now, admitted)
	}
}
