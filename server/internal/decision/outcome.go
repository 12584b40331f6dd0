package decision

import (
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// An Outcome is what became of a call in a dry run, or what one limit alone would do to it.
type Outcome struct {
	Verdict adminapi.Verdict
	// Wait is how long the call is held, or how long it is told to stay away. It is 0 for a call
	// that is held until a place is free, since nobody knows when that will be.
	Wait time.Duration
	// Check is a copy of the one that decides, or nil. Its Result may since have changed.
	Check *Check
	// Reason is that check's, as it was then.
	Reason string
	// Outage is set if on_store_error had a say.
	Outage bool
}

func outcomeBy(c *Check, verdict adminapi.Verdict, wait time.Duration) Outcome {
	return Outcome{Verdict: verdict, Wait: wait, Check: new(*c), Reason: c.Reason()}
}

// outcome reads a decision that a dry run has made.
func (decider *Decider) outcome(d *Decision) Outcome {
	outcome := Outcome{Verdict: adminapi.Passes}
	switch {
	case d.Over:
		outcome = decider.denial(d)
	case d.Held > 0:
		outcome = Outcome{Verdict: adminapi.Held, Wait: d.Held}
	case d.Culprit != nil:
		outcome = decider.OutcomeOf(d.Culprit)
	}
	fellBack := func(c Check) bool { return c.Result.Fallback }
	outcome.Outage = d.HasUnreadRecord() || slices.ContainsFunc(d.buckets, fellBack)
	return outcome
}

// denial is the outcome of a call that is over its limits.
func (decider *Decider) denial(d *Decision) Outcome {
	wait := time.Duration(d.retryAfter()) * time.Second
	hopeless := d.hopelessCheck()
	switch {
	case d.Culprit == nil:
		return Outcome{Verdict: adminapi.Throttled, Wait: wait}
	case decider.Answers.Shadow && hopeless != nil:
		return outcomeBy(hopeless, adminapi.WouldBeThrottled, 0)
	case decider.Answers.Shadow:
		return outcomeBy(d.Culprit, adminapi.WouldBeThrottled, wait)
	case hopeless != nil:
		return outcomeBy(hopeless, adminapi.Never, 0)
	case d.isHeldForPlace:
		return outcomeBy(d.Culprit, adminapi.Held, 0)
	}
	return outcomeBy(d.Culprit, adminapi.Throttled, wait)
}

// hopelessCheck returns a limit that will deny the call however long it waits, or nil.
func (d *Decision) hopelessCheck() (found *Check) {
	// One alternative that can recover is enough.
	hopeless := map[uint16]bool{}
	for i := range d.Checks {
		c := &d.Checks[i]
		isHopeless := c.Denies() && c.isHopeless()
		if c.Request.Quota == 0 && isHopeless {
			return c
		}
		if c.Request.Quota != 0 {
			hopeless[c.Request.Quota] = hopeless[c.Request.Quota] || isHopeless
		}
		if isHopeless {
			found = c
		}
	}
	for group, isHopeless := range hopeless {
		if !isHopeless || group&backend.OptionalQuota != 0 {
			return nil
		}
	}
	return found
}

// isHopeless reports whether only a change of the rules or of a record would let the call pass.
func (c *Check) isHopeless() bool {
	awaitsRaise := c.RaisedIn > 0
	return c.Cause == TooHeavy || ((c.Cause == ZeroLimit || c.Cause == TooLarge) && !awaitsRaise)
}

// nameHold names the limit that holds a call longest, from the checks of its first try.
func (decider *Decider) nameHold(d *Decision, outcome Outcome) Outcome {
	if outcome.Verdict != adminapi.Held || outcome.Check != nil {
		return outcome
	}
	var longest time.Duration
	for i := range d.Checks {
		own := decider.OutcomeOf(&d.Checks[i])
		if own.Verdict == adminapi.Held && own.Wait >= longest {
			longest = own.Wait
			outcome.Check = own.Check
			outcome.Reason = own.Reason
		}
	}
	return outcome
}

// OutcomeOf says what a judged check would do to its call, if no other limit had a say.
func (decider *Decider) OutcomeOf(c *Check) Outcome {
	inShadow := c.Shadow || decider.Answers.Shadow
	response := &c.Limit.OnExceeded
	wait := c.Result.Wait
	waitsOut := response.Action == config.Delay && !c.neverFits() && !c.isHopeless() && wait <= response.MaxDelay
	isHeld := (c.Result.Denied && waitsOut) || (!c.Result.Denied && c.queues() && wait > 0)
	onlyMarks := response.Action == config.Flag || response.Action == config.Degrade
	if c.isHopeless() || (isHeld && c.countsPlaces()) {
		wait = 0
	}
	switch {
	case isHeld && !inShadow:
		return outcomeBy(c, adminapi.Held, wait)
	case isHeld, !c.Result.Denied, onlyMarks && inShadow:
		return Outcome{Verdict: adminapi.Passes}
	case onlyMarks:
		return outcomeBy(c, adminapi.Passes, 0)
	case inShadow:
		return outcomeBy(c, adminapi.WouldBeThrottled, wait)
	case c.isHopeless():
		return outcomeBy(c, adminapi.Never, 0)
	}
	return outcomeBy(c, adminapi.Throttled, wait)
}
