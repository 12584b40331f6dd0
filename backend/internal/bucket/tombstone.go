package bucket

import "github.com/tollgate-rls/tollgate/backend"

// A reset wipes charges that may yet be corrected, and a refund of one of those would come
// off usage that was made since. A bucket has no room to say when it was reset, and is not
// kept at all while it is unused. So a reset leaves a tombstone: a State under a key of its
// own, whose At is the time of the reset. It lasts as long as the wiped usage would have.
//
// Only resets and corrections look at it, and earlier releases never do.

// NeedsTombstone reports whether a store must set the Tombstone of a request's bucket.
func NeedsTombstone(r *backend.Request) bool {
	if r.Op != backend.Reset && r.Undoes.At == 0 {
		return false
	}
	switch r.Shape.Algorithm {
	case backend.TokenBucket, backend.LeakyBucket, backend.FixedWindow:
		// An extra charge on these is made now, whatever has become of the first.
		return r.Op == backend.Reset || r.Op == backend.Refund
	case backend.SlidingWindow, backend.SlidingLog:
		return true
	default:
		return false
	}
}

// heedTombstone notes a reset in the bucket's tombstone. It returns the request to apply,
// which is another if it corrects a charge that has been wiped.
func heedTombstone(b *Bucket, r *backend.Request, now int64) *backend.Request {
	tombstone := b.Tombstone
	if tombstone == nil || !NeedsTombstone(r) {
		return r
	}
	if r.Op == backend.Reset {
		if b.Expires > now {
			tombstone.State = State{At: now, Price: 1, Expires: max(b.Expires, tombstone.Expires)}
			tombstone.Dirty = true
		}
		return r
	}

	// A charge in the very microsecond of the reset is taken to have come first.
	wasWiped := tombstone.Expires > now && r.Undoes.At <= tombstone.At
	if !wasWiped {
		return r
	}
	// There is nothing left of the charge to give back, or for an extra to join.
	orphan := *r
	orphan.Undoes = backend.Reading{}
	if r.Op == backend.Refund {
		orphan.Cost = 0
		orphan.Excess = 0
	}
	return &orphan
}
