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

func (e *Decider) answer(d *Decision) {
	r := &d.Response
	r.Denied, d.Governing = d.Over && !e.Answers.Shadow, d.Governing[:0]
	for i := range d.Items {
		line := d.governingLine(i)
		d.Governing, r.Statuses = append(d.Governing, line), append(r.Statuses, d.status(i, line))
	}

	culprit := d.Culprit()
	if culprit >= 0 && !e.Answers.Shadow && !d.Lines[culprit].Shadow {
		limit := d.Lines[culprit].Limit
		switch response := &limit.OnExceeded; response.Action {
		case config.Flag:
			r.RequestHeaders = append(r.RequestHeaders, config.Header{Name: flagHeader, Value: limit.Label})
		case config.Degrade:
			r.RequestHeaders = append(r.RequestHeaders, config.Header{Name: classHeader, Value: response.Class})
		default:
			r.Body, r.ResponseHeaders = response.Body, append(r.ResponseHeaders, response.Headers...)
		}
	}
	e.addHeaders(d, culprit)
	e.addMetadata(d, culprit)
}

// governingLine returns the line that speaks for a descriptor, or -1.
func (d *Decision) governingLine(item int) int {
	best := -1
	for line := d.Items[item].First; line < d.Items[item].End; line++ {
		if best < 0 || d.outranks(line, best) {
			best = line
		}
	}
	return best
}

// outranks puts a denial first, the longer wait among those, and then less room.
func (d *Decision) outranks(a, b int) bool {
	if d.denies(a) != d.denies(b) {
		return d.denies(a)
	}
	if d.denies(a) {
		return d.Results[a].Wait > d.Results[b].Wait
	}
	return d.room(a) < d.room(b)
}

func (d *Decision) denies(line int) bool {
	return d.Results[line].Denied && d.Lines[line].Enforced() && !d.Settles
}

// room is in hits of this call, which compares across limits of different meters.
func (d *Decision) room(line int) float64 {
	return d.Remaining(line).Float() / max(d.Lines[line].Cost.Float()*d.Lines[line].Weight.Float(), 1e-12)
}

// Remaining returns the units left in a line's bucket.
func (d *Decision) Remaining(line int) config.Amount {
	return d.Lines[line].Limit.Units(d.Requests[line].Shape.Capacity - d.Results[line].Used)
}

func (d *Decision) status(item, line int) wire.Status {
	switch {
	case line >= 0:
		return d.limitStatus(line)
	case d.Items[item].Unlimited:
		return wire.Status{Remaining: math.MaxUint32}
	}
	return wire.Status{}
}

func (d *Decision) limitStatus(line int) wire.Status {
	limit, result := d.Lines[line].Limit, &d.Results[line]
	status := wire.Status{
		Over: d.denies(line), Amount: whole(limit.Amount), Unit: limit.Unit, Multiplier: limit.Multiplier,
		Name: limit.PublicName(), Remaining: whole(d.Remaining(line)), Reset: Seconds(result.Reset),
	}
	if result.Denied && !d.Settles {
		status.Reset = max(Seconds(result.Wait), 1)
	}
	return status
}

// Culprit returns the exceeded line that decides the call's fate, or -1: the
// denial that lasts longest, or else the strictest of those that allow it.
func (d *Decision) Culprit() int {
	if d.Over {
		return d.longestDenial()
	}
	culprit := -1
	strictness := func(line int) int {
		if d.Lines[line].Shadow {
			return math.MaxInt
		}
		return int(d.Lines[line].Limit.OnExceeded.Action)
	}
	for line := range d.Lines {
		if d.Results[line].Denied && !d.Lines[line].Enforced() && !d.Settles && (culprit < 0 || strictness(line) < strictness(culprit)) {
			culprit = line
		}
	}
	return culprit
}

// longestDenial counts quota descriptors only when all are spent, and then by
// the one that recovers first.
func (d *Decision) longestDenial() int {
	longest, soonestQuota, quotaLeft := -1, -1, false
	for item, line := range d.Governing {
		over := line >= 0 && d.denies(line)
		switch {
		case !d.IsQuota(item):
			if over && (longest < 0 || d.outranks(line, longest)) {
				longest = line
			}
		case !over:
			quotaLeft = quotaLeft || line >= 0
		case soonestQuota < 0 || d.outranks(soonestQuota, line):
			soonestQuota = line
		}
	}
	if soonestQuota >= 0 && !quotaLeft && (longest < 0 || d.outranks(soonestQuota, longest)) {
		return soonestQuota
	}
	return longest
}

func whole(a config.Amount) uint32 { return uint32(min(a/config.One, math.MaxUint32)) }

// Seconds rounds up, because Envoy drops any fraction.
func Seconds(d time.Duration) int64 { return int64((d + time.Second - 1) / time.Second) }
