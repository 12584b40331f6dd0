package decision

import (
	"math"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// The request headers that mark a call allowed over its limit.
const (
	flagHeader  = "x-tollgate-flag"
	classHeader = "x-tollgate-class"
)

// answer words a judged decision.
func (decider *Decider) answer(d *Decision) {
	r := &d.Response
	r.Denied = d.Over && !decider.Answers.Shadow
	for i := range d.Verdicts {
		r.Statuses = append(r.Statuses, d.Verdicts[i].status())
	}
	if d.Culprit != nil && !d.Culprit.Shadow && !decider.Answers.Shadow {
		d.addAction()
	}
	decider.addHeaders(d)
	decider.addMetadata(d)
}

// addAction does what the culprit's on_exceeded says.
func (d *Decision) addAction() {
	r := &d.Response
	limit := d.Culprit.Limit
	switch limit.OnExceeded.Action {
	case config.Flag:
		r.RequestHeaders = append(r.RequestHeaders, config.Header{Name: flagHeader, Value: limit.Label})
	case config.Degrade:
		r.RequestHeaders = append(r.RequestHeaders, config.Header{Name: classHeader, Value: limit.OnExceeded.Class})
	default:
		r.Body = limit.OnExceeded.Body
		r.ResponseHeaders = append(r.ResponseHeaders, limit.OnExceeded.Headers...)
	}
}

// Speaker returns the check that a descriptor's status describes, or nil. It is never
// one that is not advertised, since Envoy makes headers of it.
func (v *Verdict) Speaker() *Check {
	governing := v.Governing
	switch {
	case governing == nil:
		return nil
	case governing.Denies() && !governing.isAdvertised():
		// Describing some other limit would give the client a wrong reason.
		return nil
	case governing.Denies():
		return governing
	case governing.isAdvertised() && !governing.countsPlaces():
		return governing
	}
	var speaker *Check
	for i := range v.Checks {
		if c := &v.Checks[i]; c.isAdvertised() {
			speaker = tighterOf(speaker, c)
		}
	}
	return speaker
}

func (v *Verdict) status() wire.Status {
	speaker := v.Speaker()
	switch {
	case speaker != nil:
		return speaker.status()
	case v.Governing != nil && v.Governing.Denies():
		return wire.Status{Over: true}
	case v.Unlimited || v.Governing != nil:
		// Limits that are not advertised look the same as none.
		return wire.Status{Remaining: math.MaxUint32}
	}
	return wire.Status{}
}

// speaksBefore chooses the one limit to tell an admitted client of. A rate comes before
// a number of places, which is nearly always smaller, and says less.
func (c *Check) speaksBefore(other *Check) bool {
	if c.countsPlaces() != other.countsPlaces() {
		return other.countsPlaces()
	}
	return c.isTighterThan(other)
}

// tighterOf returns the one that speaks first. Either may be nil.
func tighterOf(earlier, later *Check) *Check {
	if earlier == nil {
		return later
	}
	if later != nil && later.speaksBefore(earlier) {
		return later
	}
	return earlier
}

// statusStep is a whole unit, or a call like this one if that is smaller.
func (c *Check) statusStep() config.Amount { return min(c.callPrice(), config.One) }

func (c *Check) status() wire.Status {
	told := c.advertisedIn(c.statusStep())
	status := wire.Status{
		Over:       c.Denies(),
		InFlight:   c.countsPlaces(),
		Name:       c.Limit.PublicName(),
		Amount:     saturated(told.amount),
		Unit:       c.Limit.Unit,
		Multiplier: told.multiplier,
		Remaining:  saturated(told.remaining),
		Reset:      Seconds(c.Result.Reset),
	}
	if c.isSpent() {
		// Clients take the reset as the time to retry, which is long before the bucket is full.
		status.Reset = c.secondsToMore()
	}
	return status
}

// saturated fits a number into one of Envoy's fields.
func saturated(n int64) uint32 { return uint32(min(n, math.MaxUint32)) }

// Seconds rounds up, because Envoy drops any fraction.
func Seconds(d time.Duration) int64 { return int64((d + time.Second - 1) / time.Second) }
