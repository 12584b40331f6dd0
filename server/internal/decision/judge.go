package decision

import (
	"math"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// judge reads the buckets' answers as a verdict on each descriptor, and finds the culprit.
func (d *Decision) judge() {
	d.Checks, d.Verdicts = slices.Grow(d.Checks[:0], len(d.buckets)), d.Verdicts[:0]
	for i := range d.Items {
		item, first := &d.Items[i], len(d.Checks)
		for _, c := range d.buckets[item.First:item.End] {
			switch {
			case d.onlyBans && c.Refusal != descriptors.Banned:
			case !c.Mirror:
				d.Checks = append(d.Checks, c)
			default:
				d.Checks[len(d.Checks)-1].absorb(c)
			}
		}
		verdict := Verdict{Item: item, Checks: d.Checks[first:]}
		for j := range verdict.Checks {
			if c := &verdict.Checks[j]; verdict.Governing == nil || c.outranks(verdict.Governing) {
				verdict.Governing = c
			}
		}
		d.Verdicts = append(d.Verdicts, verdict)
	}
	if d.Over {
		d.Culprit = d.longestDenial()
	} else {
		d.Culprit = d.strictestAllowance()
	}
}

func (c *Check) isGuard() bool { return c.Limit.Algorithm == backend.Acceleration }

// absorb takes in the answer of a further bucket for the same limit.
func (c *Check) absorb(further Check) {
	switch result := further.Result; {
	case c.Refusal == descriptors.Banned:
	case !further.isGuard():
		if further.isFuller(c) {
			*c = further
		}
	case result.Denied:
		// The guard's count is no level of the limit's.
		if result.Reading, result.Reset = c.Result.Reading, c.Result.Reset; c.Result.Denied {
			result.Wait = max(result.Wait, c.Result.Wait)
		}
		c.Result = result
	}
}

// isFuller chooses which of one limit's buckets speaks for it.
func (c *Check) isFuller(other *Check) bool {
	if c.Result.Denied != other.Result.Denied {
		return c.Result.Denied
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
	room, otherRoom := c.room(), other.room()
	if max(room, otherRoom) < float64(max(c.Hits, other.Hits, 1)) && c.isSpent() && other.isSpent() {
		return c.secondsToMore() > other.secondsToMore()
	}
	return room < otherRoom
}

// longestDenial counts quota descriptors only when all are spent, and then by
// the one that recovers first.
func (d *Decision) longestDenial() *Check {
	var longest, soonestQuota *Check
	quotaLeft := false
	for item, verdict := range d.Verdicts {
		c := verdict.Governing
		switch over := c != nil && c.Denies(); {
		case !d.IsQuota(item):
			if over && (longest == nil || c.outranks(longest)) {
				longest = c
			}
		case !over:
			quotaLeft = quotaLeft || c != nil
		case soonestQuota == nil || soonestQuota.outranks(c):
			soonestQuota = c
		}
	}
	if soonestQuota != nil && !quotaLeft && (longest == nil || soonestQuota.outranks(longest)) {
		return soonestQuota
	}
	return longest
}

// strictestAllowance chooses among the exceeded limits that let the call pass.
func (d *Decision) strictestAllowance() (strictest *Check) {
	leniency := func(c *Check) int {
		if c.Shadow {
			return math.MaxInt
		}
		return int(c.Limit.OnExceeded.Action)
	}
	for i := range d.Checks {
		if c := &d.Checks[i]; c.Result.Denied && !c.Enforced() && (strictest == nil || leniency(c) < leniency(strictest)) {
			strictest = c
		}
	}
	return strictest
}
