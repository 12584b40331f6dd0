package decision

import (
	"math"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/wire"
)

// The request headers that mark a call allowed over its limit.
const (
	flagHeader  = "x-tollgate-flag"
	classHeader = "x-tollgate-class"
)

// answer words a judged decision.
func (e *Decider) answer(d *Decision) {
	r := &d.Response
	r.Denied = d.Over && !e.Answers.Shadow
	for i := range d.Verdicts {
		r.Statuses = append(r.Statuses, d.Verdicts[i].status())
	}
	if c := d.Culprit; c != nil && !e.Answers.Shadow && !c.Shadow {
		switch response := &c.Limit.OnExceeded; response.Action {
		case config.Flag:
			r.RequestHeaders = append(r.RequestHeaders, config.Header{Name: flagHeader, Value: c.Limit.Label})
		case config.Degrade:
			r.RequestHeaders = append(r.RequestHeaders, config.Header{Name: classHeader, Value: response.Class})
		default:
			r.Body, r.ResponseHeaders = response.Body, append(r.ResponseHeaders, response.Headers...)
		}
	}
	e.addHeaders(d)
	e.addMetadata(d)
}

func (v *Verdict) status() wire.Status {
	switch {
	case v.Governing != nil:
		return v.Governing.status()
	case v.Unlimited:
		return wire.Status{Remaining: math.MaxUint32}
	}
	return wire.Status{}
}

func (c *Check) status() wire.Status {
	status := wire.Status{
		Over: c.Denies(), Amount: whole(c.Limit.Amount), Unit: c.Limit.Unit, Multiplier: c.Limit.Multiplier,
		Name: c.Limit.PublicName(), Remaining: whole(c.Remaining()), Reset: Seconds(c.Result.Reset),
	}
	if c.Result.Denied {
		status.Reset = max(Seconds(c.Result.Wait), 1)
	}
	return status
}

func whole(a config.Amount) uint32 { return uint32(min(a/config.One, math.MaxUint32)) }

// Seconds rounds up, because Envoy drops any fraction.
func Seconds(d time.Duration) int64 { return int64((d + time.Second - 1) / time.Second) }
