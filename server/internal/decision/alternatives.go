package decision

import (
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// Descriptors in quota mode are alternatives: a call needs room in only one of them. So
// one that is spent is in the call's way only if all the others are.

// hasQuotaLeft reports whether one of the call's alternatives would have let it pass.
func (d *Decision) hasQuotaLeft() bool {
	return slices.ContainsFunc(d.Items, func(item descriptors.Item) bool {
		requests := d.Requests[item.First:item.End]
		results := d.results[item.First:item.End]
		return len(requests) > 0 && requests[0].Quota != 0 && backend.Admits(requests, results)
	})
}

// obstacles returns the buckets that must recover before a denied call can pass.
func (d *Decision) obstacles() (obstacles []Check) {
	for _, c := range d.buckets {
		if c.stopsCall() && c.Request.Quota == 0 {
			obstacles = append(obstacles, c)
		}
	}
	if d.hasQuotaLeft() {
		return obstacles
	}
	for _, c := range d.bestAlternative() {
		if c.stopsCall() {
			obstacles = append(obstacles, c)
		}
	}
	return obstacles
}

// stopsCall reports whether the bucket's answer was a denial that counts.
func (c *Check) stopsCall() bool { return c.Result.Denied && !c.Request.Advisory }

// bestAlternative returns the buckets of the spent alternative that the call can wait out
// soonest. If it can wait out none, it returns those of any, and if there are none, nil.
func (d *Decision) bestAlternative() (best []Check) {
	var bestWait time.Duration
	var found bool
	for _, item := range d.Items {
		buckets := d.buckets[item.First:item.End]
		if len(buckets) == 0 || buckets[0].Request.Quota == 0 {
			continue
		}
		wait, willing := d.waitFor(buckets)
		switch {
		case willing && (!found || wait < bestWait):
			best = buckets
			bestWait = wait
			found = true
		case !found:
			best = buckets
		}
	}
	return best
}

// waitFor returns how long until some buckets all have room, and whether their limits are
// willing to hold the call for that much longer.
func (d *Decision) waitFor(buckets []Check) (wait time.Duration, willing bool) {
	longest := maxHold
	for _, c := range buckets {
		if !c.stopsCall() {
			continue
		}
		if c.neverFits() {
			return 0, false
		}
		wait = max(wait, c.Result.Wait)
		longest = min(longest, c.Limit.OnExceeded.MaxDelay)
	}
	return wait, longest > 0 && d.Held+wait <= longest
}
