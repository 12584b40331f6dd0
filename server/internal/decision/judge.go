package decision

import (
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// judge reads the buckets' answers as a verdict on each descriptor, and finds the culprit.
func (d *Decision) judge() {
	// Verdicts point into Checks, so it must not move while they are made.
	d.Checks = slices.Grow(d.Checks[:0], len(d.buckets))
	d.Verdicts = d.Verdicts[:0]
	for i := range d.Items {
		item := &d.Items[i]
		checks := d.addChecks(item)
		d.Verdicts = append(d.Verdicts, Verdict{Item: item, Checks: checks, Governing: governing(checks)})
	}
	if d.Over {
		d.Culprit = d.longestDenial()
	} else {
		d.Culprit = d.strictestAllowance()
	}
}

// addChecks adds one check for each limit of a descriptor, and returns those.
func (d *Decision) addChecks(item *descriptors.Item) []Check {
	first := len(d.Checks)
	for _, c := range d.buckets[item.First:item.End] {
		if d.bannedOutright && c.Refusal != descriptors.Banned {
			// The store was not asked, so nothing is known of this limit.
			continue
		}
		c.Cause = d.causeOf(&c)
		if d.IsOfUnreadPlan(c.Line) {
			// The true plan may have room, and may be known in a moment.
			c.Result.OnlyShare = true
		}
		c.shortenOutageWait()
		switch {
		case c.OnlyLooks:
			d.Checks[len(d.Checks)-1].addEnforcedUsage(c.Result, !d.Over && !c.InSpentGroup, d.isDry)
		case c.isFurtherBucket():
			d.Checks[len(d.Checks)-1].absorb(c)
		default:
			d.Checks = append(d.Checks, c)
		}
	}
	return d.Checks[first:]
}

// governing returns the check that speaks for a descriptor, or nil if it has none.
func governing(checks []Check) (chosen *Check) {
	for i := range checks {
		c := &checks[i]
		if chosen == nil || c.outranks(chosen) {
			chosen = c
		}
	}
	return chosen
}

// absorb takes in the answer of a further bucket for the same limit.
func (c *Check) absorb(further Check) {
	if c.Cause == Banned {
		return
	}
	if further.isGuard() {
		c.absorbGuard(further.Result, further.Cause)
	} else if further.isFuller(c) {
		*c = further
	}
}

// absorbGuard makes a guard's denial the limit's own.
func (c *Check) absorbGuard(guard *backend.Result, cause Cause) {
	if !guard.Denied {
		return
	}
	// What the guard counts is not the limit's usage, so clients are still told the latter.
	guard.Reading = c.Result.Reading
	guard.Reset = c.Result.Reset
	if c.Result.Denied {
		guard.Wait = max(guard.Wait, c.Result.Wait)
	}
	c.Result = guard
	if c.Refusal == "" && c.Cause != TooLarge {
		c.Cause = cause
	}
}

// isFuller chooses which of one limit's buckets speaks for it.
func (c *Check) isFuller(other *Check) bool {
	if c.Result.Denied != other.Result.Denied {
		return c.Result.Denied
	}
	if !c.Result.Denied {
		// Two buckets that the call has spent can have the same wait, and yet not the same remainder.
		return c.Remaining() < other.Remaining()
	}
	return c.outranks(other)
}

// outranks puts a denial first, the longer wait among those, and then less room.
func (c *Check) outranks(other *Check) bool {
	if c.Denies() != other.Denies() {
		return c.Denies()
	}
	if c.Denies() {
		return c.Result.Wait > other.Result.Wait
	}
	return c.isTighterThan(other)
}

// isTighterThan goes by room, and between limits that have run out, by the longer wait.
func (c *Check) isTighterThan(other *Check) bool {
	room := c.room()
	otherRoom := other.room()
	// This is cheaper than isSpent, and false for most calls.
	bothLow := max(room, otherRoom) < float64(max(c.Hits, other.Hits, 1))
	if bothLow && c.isSpent() && other.isSpent() {
		return c.secondsToMore() > other.secondsToMore()
	}
	return room < otherRoom
}

// longestDenial returns the limit that a denied call would have to wait longest for.
func (d *Decision) longestDenial() *Check {
	var longest *Check
	for item, verdict := range d.Verdicts {
		c := verdict.Governing
		if c == nil || !c.Denies() || d.IsQuota(item) {
			continue
		}
		if longest == nil || c.outranks(longest) {
			longest = c
		}
	}
	quota := d.quotaDenial()
	if quota == nil {
		return longest
	}
	if longest == nil || quota.outranks(longest) {
		return quota
	}
	return longest
}

// quotaDenial returns nil unless the call has alternatives and all are spent. Any one
// of them would let it pass, so it then returns the one that recovers first.
func (d *Decision) quotaDenial() (soonest *Check) {
	if d.hasUnlimitedAlternative() {
		return nil
	}
	for buckets := range d.alternatives() {
		// A group recovers only when its last member does.
		var c *Check
		for _, bucket := range buckets {
			member := d.Verdicts[bucket.Item].Governing
			if member != nil && (c == nil || member.outranks(c)) {
				c = member
			}
		}
		if c == nil {
			continue
		}
		if !c.Denies() {
			return nil
		}
		if soonest == nil || soonest.outranks(c) {
			soonest = c
		}
	}
	return soonest
}

// strictestAllowance chooses among the exceeded limits that let the call pass.
func (d *Decision) strictestAllowance() (strictest *Check) {
	for i := range d.Checks {
		c := &d.Checks[i]
		if !c.Result.Denied || c.Enforced() || c.InSpentGroup {
			continue
		}
		if strictest == nil || c.leniency() < strictest.leniency() {
			strictest = c
		}
	}
	return strictest
}

// leniency ranks a limit that lets calls pass when it is exceeded, by how little it does to them.
func (c *Check) leniency() int {
	const degrades, flags, doesNothing = 0, 1, 2
	switch {
	case c.Shadow:
		return doesNothing
	case c.Limit.OnExceeded.Action == config.Degrade:
		return degrades
	}
	return flags
}
