package decision

import (
	"bytes"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// An acceleration guard counts the calls that would have passed without it. The store counts
// those that are admitted. A call that only guards deny is counted here, in a second step,
// since no one store may see all of its limits. Until then the guard has not tripped, so a
// count that is lost errs towards admitting.

// isUncountedSurge reports whether the check is a guard that denied the call without counting it.
func (c Check) isUncountedSurge() bool {
	return c.Result.Surging && c.isGuard() && c.Request.Op == backend.Take
}

// hasSurgeToCount reports whether a guard denied the call, and the other limits would have admitted it.
func (d *Decision) hasSurgeToCount() bool {
	if !d.surging || !slices.ContainsFunc(d.buckets, Check.isUncountedSurge) {
		return false
	}
	withoutGuards := slices.Clone(d.results)
	for i, c := range d.buckets {
		if c.isGuard() {
			withoutGuards[i].Denied = false
		}
	}
	return backend.Admits(d.Requests, withoutGuards)
}

// countSurge counts a call in the guards that denied it, which trips them or keeps them holding.
func (decider *Decider) countSurge(d *Decision, deadline time.Time) {
	guards := d.guardsToCount()
	requests := make([]backend.Request, len(guards))
	for i, c := range guards {
		requests[i] = *c.Request
		requests[i].Always = true
		// The guard may still refuse a later try of the call, but counts it only once.
		c.leaveBucketAlone()
	}
	results := make([]backend.Result, len(requests))
	if err := decider.Store.Take(deadline, requests, results); err != nil {
		return
	}
	for i, c := range guards {
		if results[i].Trips {
			decider.Tripped()
		}
		// Being counted may have cost the caller this period, and so lengthened its wait.
		if c.Result.Denied && results[i].Denied {
			c.Result.Wait = results[i].Wait
		}
	}
}

// guardsToCount returns the checks of the guards that denied the call.
func (d *Decision) guardsToCount() (guards []Check) {
	surges := slices.DeleteFunc(slices.Clone(d.buckets), func(c Check) bool { return !c.isUncountedSurge() })
	if !d.Over {
		// The guards only flag, and have counted whatever fitted.
		return surges
	}
	// Of two descriptors on one guard, the first may have fitted, and went uncounted too.
	for _, c := range d.buckets {
		sameGuard := func(surge Check) bool { return bytes.Equal(surge.Request.Key, c.Request.Key) }
		if c.isGuard() && c.Request.Op == backend.Take && slices.ContainsFunc(surges, sameGuard) {
			guards = append(guards, c)
		}
	}
	return guards
}
