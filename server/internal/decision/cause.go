package decision

import (
	"bytes"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// A Cause is why a limit turned a call down. A store says only that a request was denied,
// and causeOf is the one place that works out why. Bans, answers and observers go by that.
type Cause uint8

const (
	// NotExceeded is the cause of a check that passed.
	NotExceeded Cause = iota

	// Spent says that earlier calls have used what this one needs.
	Spent
	// NoPlace says that requests in flight hold all the places.
	NoPlace
	// Surge says that an acceleration guard has tripped.
	Surge

	// TooLarge says that the call asks for more than a full bucket holds.
	TooLarge
	// TooHeavy says that the call is over max_weight.
	TooHeavy
	// ZeroLimit says that the limit's amount is 0.
	ZeroLimit
	// Growing says that the bucket's weights have risen by max_growth.
	Growing
	// Banned says that the bucket is banned.
	Banned
	// StoreAway says that on_store_error answered.
	StoreAway
	// WaitCutShort says that the limit would have held the call until it passed, but the
	// caller left, the server is stopping, or too many calls are held.
	WaitCutShort
)

// earnsBan reports whether the denial shows a caller that keeps on after it has had its
// share. The other causes can befall one who has used nothing, or are not its doing. A
// replica's share in an outage is too rough a measure to ban by.
func (cause Cause) earnsBan() bool { return cause == Spent || cause == NoPlace || cause == Surge }

// ruleKey returns the key of the rules that is responsible, or "" if that is the rate itself.
func (cause Cause) ruleKey() string {
	switch cause {
	case NoPlace:
		return "max_concurrent"
	case Surge:
		return "max_acceleration"
	case TooHeavy:
		return string(descriptors.TooHeavy)
	case ZeroLimit:
		return string(descriptors.ZeroLimit)
	case Growing:
		return string(descriptors.Growing)
	case Banned:
		return string(descriptors.Banned)
	case StoreAway:
		return "on_store_error"
	}
	return ""
}

var causesOfRefusals = map[descriptors.Refusal]Cause{
	descriptors.TooHeavy:  TooHeavy,
	descriptors.ZeroLimit: ZeroLimit,
	descriptors.Growing:   Growing,
	descriptors.Banned:    Banned,
	descriptors.Unread:    StoreAway,
}

// causeOf says why one bucket of the call was denied.
func (d *Decision) causeOf(c *Check) Cause {
	switch {
	case !c.Result.Denied:
		return NotExceeded
	case c.Refusal != "":
		return causesOfRefusals[c.Refusal]
	case c.Result.Fallback && !c.isCertainlyDenied(), d.IsOfUnreadPlan(c.Line):
		return StoreAway
	case d.waitCutShort && c.mayHold():
		return WaitCutShort
	case c.Result.Surging:
		return Surge
	case c.countsPlaces():
		return NoPlace
	case d.asksMoreThanFits(c):
		return TooLarge
	}
	return Spent
}

// asksMoreThanFits reports whether even a full bucket would deny what the call's
// descriptors ask of it together.
func (d *Decision) asksMoreThanFits(c *Check) bool {
	// Searching a large call for each of its denials is slow, and only a ban or a dry run's verdict is at stake.
	if c.neverFits() || (c.Limit.OnExceeded.Ban == nil && !d.isDry) {
		return c.neverFits()
	}
	room := c.Request.Shape.Capacity
	for i := range d.Requests {
		other := &d.Requests[i]
		if other.Op != backend.Take || !bytes.Equal(other.Key, c.Request.Key) {
			continue
		}
		room -= other.Cost
		if room < 0 {
			return true
		}
	}
	return false
}

// Reason returns the rule key behind a judged check's answer, if that is not the rate
// itself. A check that passed has one too, if on_store_error let it.
func (c *Check) Reason() string {
	if c.Cause == WaitCutShort && c.countsPlaces() {
		return NoPlace.ruleKey()
	}
	if c.Cause == NotExceeded && c.Result.Fallback {
		return StoreAway.ruleKey()
	}
	return c.Cause.ruleKey()
}
