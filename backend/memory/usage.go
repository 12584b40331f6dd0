package memory

import (
	"math"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/internal/bucket"
	"github.com/tollgate-rls/tollgate/backend/internal/eviction"
)

// usage is how hard a bucket was used, as of its last call. Eviction goes by it, since an
// entry has no Shape by which to work out its level.
type usage struct {
	fill  uint16 // the part of its tokens that were in use or saved up, where 65535 is all
	calls uint8  // stops at 255
	flags uint8
}

// The flags of a usage. Snapshots store all but those about the queue.
const (
	throttled = 1 << iota // it has denied a call
	queued                // it is in its shard's queue of newcomers
	revisited             // it has been called again since it joined that queue
	cycle                 // it is a billing cycle, which is kept past its end
)

// The two bits above those flags hold the bucket's class.
const (
	classShift = 4
	classBits  = (eviction.Classes - 1) << classShift
)

func (u *usage) class() eviction.Class { return eviction.Class(u.flags & classBits >> classShift) }

func (u *usage) setClass(class eviction.Class) {
	u.flags = u.flags&^classBits | uint8(class)<<classShift
}

func (u *usage) has(flag uint8) bool { return u.flags&flag != 0 }

// note adds one request and its answer.
func (u *usage) note(r *backend.Request, result *backend.Result) {
	atStake := result.Used
	if r.Shape.Algorithm != backend.Acceleration {
		// A bucket that would begin anew with tokens Spent has that much saved allowance to lose.
		atStake = max(atStake, r.Shape.Spent)
	}
	part := min(float64(atStake)/float64(max(r.Shape.Capacity, 1)), 1)
	latest := usage{fill: uint16(part * math.MaxUint16), calls: 1}
	// Asking for more than any bucket holds says nothing about this one.
	if result.Denied && r.Cost <= r.Shape.Capacity {
		latest.flags = throttled
	}
	if bucket.IsCycle(r.Shape) {
		latest.flags |= cycle
	}
	u.merge(latest)
	u.setClass(max(u.class(), eviction.ClassOf(r)))
}

// merge adds a later usage, which counts as one call however many requests it had. It leaves
// the class alone, since the shard must count a change of that.
func (u *usage) merge(latest usage) {
	if latest.calls == 0 {
		return
	}
	// The call that created the bucket is not a revisit.
	if u.has(queued) && u.calls > 0 {
		u.flags |= revisited
	}
	u.fill = latest.fill
	u.flags |= latest.flags &^ classBits
	if u.calls < math.MaxUint8 {
		u.calls++
	}
}

func (e *entry) isExpired(now int64) bool { return e.state.Expires <= now }

// isObsolete reports whether nothing would change if an entry were dropped.
func (e *entry) isObsolete(now int64) bool {
	if !e.isExpired(now) {
		return false
	}
	return !e.use.has(cycle) || !e.state.MayCarryOver(now)
}

func (e *entry) isThrottled(now int64) bool {
	return e.use.has(throttled) && !e.isExpired(now)
}

// rank orders the entries of one class for eviction, lowest first. The expired go before all others, and
// the throttled after all others. Otherwise it is by fill, and then by calls.
func (e *entry) rank(now int64) uint64 {
	if e.isExpired(now) {
		return 0
	}
	// Each field is shifted past the width of the one that matters less.
	const fillBits, callsBits = 16, 8
	rank := uint64(e.use.flags & throttled)
	rank = rank<<fillBits | uint64(e.use.fill)
	rank = rank<<callsBits | uint64(e.use.calls)
	return 1 + rank
}
