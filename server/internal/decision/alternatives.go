package decision

import (
	"iter"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// Groups of descriptors in quota mode are alternatives: a call needs room in only one of them.
// So one that is spent is in the call's way only if all the others are.

// alternatives yields the buckets of each group. Any among them that are of no group belong to
// a trial or a report, and stop no call.
func (d *Decision) alternatives() iter.Seq[[]Check] {
	return func(yield func([]Check) bool) {
		var group uint16
		var first, end int
		for i := range d.buckets {
			own := d.buckets[i].Request.Quota
			if own == 0 {
				continue
			}
			if own != group {
				if group != 0 && !yield(d.buckets[first:end]) {
					return
				}
				group = own
				first = i
			}
			end = i + 1
		}
		if group != 0 {
			yield(d.buckets[first:end])
		}
	}
}

// hasQuotaLeft reports whether one of the call's alternatives would have let it pass.
func (d *Decision) hasQuotaLeft() bool {
	for buckets := range d.alternatives() {
		if !slices.ContainsFunc(buckets, func(c Check) bool { return c.stopsCall() }) {
			return true
		}
	}
	return d.hasUnlimitedAlternative()
}

// hasUnlimitedAlternative reports whether the call has a group with no bucket, which is never spent.
func (d *Decision) hasUnlimitedAlternative() bool {
	return slices.ContainsFunc(d.buckets, func(c Check) bool { return c.Request.Quota&backend.OptionalQuota != 0 })
}

// isInSpentGroup reports whether a descriptor has a bucket in a group that is spent.
func (d *Decision) isInSpentGroup(item int) bool {
	return d.Items[item].End > 0 && d.buckets[d.Items[item].First].InSpentGroup
}

// isBypassed reports whether the call passes by another group than a descriptor's, which is spent.
func (d *Decision) isBypassed(item int) bool { return !d.Over && d.isInSpentGroup(item) }

// isSpared reports whether the bucket had room, and went uncharged because its group is spent.
func (c Check) isSpared() bool { return c.InSpentGroup && !c.Result.Denied && !c.Request.Always }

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
	for buckets := range d.alternatives() {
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
