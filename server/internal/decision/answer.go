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
	if c := d.Culprit; c != nil && !decider.Answers.Shadow && !c.Shadow {
		switch response := &c.Limit.OnExceeded; response.Action {
		case config.Flag:
			r.RequestHeaders = append(r.RequestHeaders, config.Header{Name: flagHeader, Value: c.Limit.Label})
		case config.Degrade:
			r.RequestHeaders = append(r.RequestHeaders, config.Header{Name: classHeader, Value: response.Class})
		default:
			r.Body, r.ResponseHeaders = response.Body, append(r.ResponseHeaders, response.Headers...)
		}
	}
	decider.addHeaders(d)
	decider.addMetadata(d)
}

// Speaker returns the check that a descriptor's status describes, or nil. It is never
// one that is not advertised, since Envoy makes headers of it.
func (v *Verdict) Speaker() *Check {
	speaker := v.Governing
	switch {
	case speaker == nil, speaker.isAdvertised() && (speaker.Denies() || !speaker.countsPlaces()):
		return speaker
	case speaker.Denies():
		return nil
	}
	speaker = nil
	for i := range v.Checks {
		if c := &v.Checks[i]; c.isAdvertised() {
			speaker = tighterOf(speaker, c)
		}
	}
	return speaker
}

func (v *Verdict) status() wire.Status {
	switch speaker := v.Speaker(); {
	case speaker != nil:
		return speaker.status()
	case v.Governing != nil && v.Governing.Denies():
		return wire.Status{Over: true}
	case v.Unlimited || v.Governing != nil:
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
	if earlier == nil || later != nil && later.speaksBefore(earlier) {
		return later
	}
	return earlier
}

// statusStep is a whole unit, or a call like this one if that is smaller.
func (c *Check) statusStep() config.Amount { return min(c.callPrice(), config.One) }

func (c *Check) status() wire.Status {
	q := c.quotaIn(c.statusStep())
	status := wire.Status{
		Over: c.Denies(), InFlight: c.countsPlaces(), Amount: saturated(q.amount), Unit: c.Limit.Unit, Multiplier: q.multiplier,
		Name: c.Limit.PublicName(), Remaining: saturated(q.remaining), Reset: Seconds(c.Result.Reset),
	}
	if c.isSpent() {
		status.Reset = c.secondsToMore()
	}
	return status
}

func saturated(n int64) uint32 { return uint32(min(n, math.MaxUint32)) }

// Seconds rounds up, because Envoy drops any fraction.
func Seconds(d time.Duration) int64 { return int64((d + time.Second - 1) / time.Second) }
