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
	if wait, longest := decider.delay(d, nil, patience, deadline); wait > min(longest, patience) {
		return nil
	}
	var delayed []Check
	for _, c := range d.buckets {
		if !c.Result.Denied || c.Request.Advisory {
			continue
		}
		if !c.canChargeAhead() {
			return nil
		}
		delayed = append(delayed, c)
	}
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
		if response := &c.Limit.OnExceeded; c.Shadow && response.Action == config.Delay &&
			c.Result.Denied && c.canChargeAhead() && c.Result.Wait <= min(response.MaxDelay, patience) {
			decider.chargeAhead(&c, deadline)
		}
	}
}

// canChargeAhead is false once those waiting are more than a bucket can count.
func (c *Check) canChargeAhead() bool {
	return !c.neverFits() && !c.countsPlaces() && !c.isGuard() && c.Result.Used+c.Request.Cost <= backend.MaxTokens
}

// chargeAhead overdraws a bucket for a call that would have waited for its tokens.
func (decider *Decider) chargeAhead(c *Check, deadline time.Time) {
	if r := *c.Request; r.Op == backend.Take && c.Result.Denied {
		// A bucket overdraws by its own size, which would not hold all who are waiting.
		shape := *r.Shape
		r.Always, r.Shape, shape.Capacity = true, &shape, backend.MaxTokens/2
		if result, ok := decider.takeOne(r, deadline); ok {
			c.Result.Reading = result.Reading
		}
	}
	c.Result.Denied, c.Result.Wait = false, 0
}
