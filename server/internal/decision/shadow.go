package decision

import (
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// A limit in shadow mode holds no call. One that it would have held and then passed
// is no denial, though, and must count against the calls behind it.

// takeAsIfHeld is takeAndHold for --shadow-mode.
func (decider *Decider) takeAsIfHeld(d *Decision, patience time.Duration, deadline time.Time) error {
	d.allowQueuing(patience)
	if err := decider.take(d, deadline); err != nil {
		return err
	}
	if !d.Over {
		decider.chargeShadowDelays(d, patience, deadline)
		return nil
	}
	wait, longest := decider.delay(d, nil, patience, deadline)
	if wait > min(longest, patience) {
		// It would have been given up, so the denial stands.
		return nil
	}

	delayed := d.obstacles()
	for _, c := range delayed {
		if !c.canChargeAhead() {
			return nil
		}
	}

	// The other buckets are charged as if the delays were over, and then the delays' own.
	for _, c := range delayed {
		c.Request.Advisory = true
	}
	if err := decider.takeAgain(d, deadline); err != nil || d.Over {
		return err
	}
	for _, c := range delayed {
		decider.chargeAhead(&c, deadline)
	}
	return nil
}

// chargeShadowDelays does the same for an admitted call's rules with shadow_mode.
func (decider *Decider) chargeShadowDelays(d *Decision, patience time.Duration, deadline time.Time) {
	for _, c := range d.buckets {
		response := &c.Limit.OnExceeded
		if !c.Shadow || response.Action != config.Delay || !c.Result.Denied || c.InSpentGroup {
			continue
		}
		if c.canChargeAhead() && c.Result.Wait <= min(response.MaxDelay, patience) {
			decider.chargeAhead(&c, deadline)
		}
	}
}

// canChargeAhead reports whether a wait would have ended in tokens that can be charged
// now. It is also false once those waiting are more than a bucket can count.
func (c *Check) canChargeAhead() bool {
	if c.neverFits() || c.countsPlaces() || c.isGuard() {
		return false
	}
	return c.Result.Used+c.Request.Cost <= backend.MaxTokens
}

// chargeAhead overdraws a bucket for a call that would have waited for its tokens.
func (decider *Decider) chargeAhead(c *Check, deadline time.Time) {
	if c.Request.Op == backend.Take && c.Result.Denied {
		// A bucket overdraws by its own size, which would not hold all who are waiting.
		roomy := *c.Request.Shape
		roomy.Capacity = backend.MaxTokens / 2
		request := *c.Request
		request.Shape = &roomy
		request.Always = true
		result, ok := decider.takeOne(request, deadline)
		if ok {
			c.Result.Reading = result.Reading
		}
	}
	c.Result.Denied = false
	c.Result.Wait = 0
}

// A limit in shadow that would share its bucket with enforced calls has a count of its own. To
// report whom it would deny, it adds their usage to that.

// looksAtEnforcedUsage reports whether a bucket is one that a limit in shadow reads, and must not change.
func (d *Decision) looksAtEnforcedUsage(c Check) bool {
	return c.OnlyLooks && d.buckets[c.line-1].Shadow
}

// addEnforcedUsage judges a check in shadow again, by the sum of its own count and the enforced one.
// It overwrites the look's result and keeps its own as it is, since receipts go by that.
func (c *Check) addEnforcedUsage(look *backend.Result, admitted, isDry bool) {
	enforced := *look
	isKnown := !enforced.Fallback && !c.Result.Fallback && c.Refusal == ""
	if !c.Shadow || !isKnown || enforced.Used <= 0 {
		return
	}
	capacity := c.Request.Shape.Capacity
	needed := c.Result.Used + enforced.Used
	wasCharged := c.Request.Op == backend.Take && c.Request.IsCharged(admitted, c.Result.Denied)
	if !wasCharged || isDry {
		needed += c.Request.Cost
	}

	sum := look
	*sum = *c.Result
	// Two counts that each fit must not be shown as an overdraft.
	sum.Used = max(min(c.Result.Used+enforced.Used, capacity), c.Result.Used)
	sum.Reset = max(c.Result.Reset, enforced.Reset)
	// A limit that delays might have held the call until it fitted, which is no denial.
	if needed > capacity && !sum.Denied && c.Limit.OnExceeded.Action != config.Delay {
		sum.Denied = true
		sum.Wait = enforced.Reset
		c.Cause = Spent
		if c.countsPlaces() {
			c.Cause = NoPlace
		}
	}
	c.Result = sum
}
