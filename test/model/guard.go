package model

import (
	"math"
	"slices"
	"time"
)

// This file checks docs/acceleration.md, but for the plain number.

const wronglyTripped = "a guard trips without a rise"

// riseUnit is that of every max_acceleration, since a scenario spans about half a minute.
const riseUnit = time.Second

// A guard is what a bucket has been offered, in millionths so that sums are exact.
type guard struct {
	unitBegan, forgottenAt time.Time
	// before is the last unit's offer or, while it holds, that of the unit before the rise.
	offered, before float64
	compares, holds bool

	// These bound a guard that replicas send their counts to later.
	firstCall time.Time
	total     float64
}

func millionths(units float64) float64 { return math.Floor(units*1e6 + 1e-3) }

func (d guard) isTripped(l *line) bool {
	return d.holds || d.compares && d.offered > d.before+millionths(l.rise)
}

// at returns the guard as a line finds it.
func (d guard) at(l *line, now time.Time) guard {
	if !now.Before(d.forgottenAt) {
		return guard{unitBegan: now, firstCall: d.firstCall, total: d.total}
	}
	for ; now.Sub(d.unitBegan) >= riseUnit; d.unitBegan = d.unitBegan.Add(riseUnit) {
		if d.holds = d.isTripped(l) && d.offered > d.before && d.offered >= millionths(l.rate()*riseUnit.Seconds()); !d.holds {
			d.before = d.offered
		}
		d.offered, d.compares = 0, true
	}
	return d
}

// isDeferred reports whether a replica answers by what it last heard of the guard.
func (g *ledger) isDeferred(l *line) bool { return g.Redis && l.algorithm == estimated }

// offer counts a call's first try, and checks the lines that had no other.
func (h *hearing) offer() *Fault {
	for _, l := range h.all {
		if l.guard == nil || h.BansAlone || h.inOutage(l.limit) {
			continue
		}
		d := l.guard.at(l, h.sent)
		if l.guard.firstCall.IsZero() {
			l.guard.firstCall, d.firstCall = h.sent, h.sent
		}
		if l.hits > 0 {
			units := millionths(float64(l.hits) * l.cost * l.said.Weight)
			if h.Err != nil {
				units = unbounded // it has said nothing, which only an estimated limit's guard outlasts
			}
			d.offered, d.total, d.forgottenAt = d.offered+units, d.total+units, d.unitBegan.Add(3*riseUnit+l.period)
			*l.guard = d
		}
		if h.Err == nil && !h.triedAgain(l) {
			if fault := h.checkGuard(l, d); fault != nil {
				return fault
			}
		}
	}
	return nil
}

func (h *hearing) triedAgain(l *line) bool {
	return h.held() && l.said.At.After(h.sent) || h.ShadowMode && slices.ContainsFunc(h.all, (*line).mayHold)
}

// checkLastTry is for a call that was held, once all that came with it have been offered.
func (h *hearing) checkLastTry() *Fault {
	for _, l := range h.all {
		if l.guard != nil && h.Err == nil && !h.inOutage(l.limit) && h.triedAgain(l) && !h.ShadowMode {
			if fault := h.checkGuard(l, l.guard.at(l, l.said.At)); fault != nil {
				return fault
			}
		}
	}
	return nil
}

func (h *hearing) checkGuard(l *line, d guard) *Fault {
	switch tripped := d.isTripped(l); {
	case l.said.Banned || l.said.Remembered:
	case h.isDeferred(l):
		if l.said.Surging && (h.answered.Sub(d.firstCall) < riseUnit || !h.hadOutage && d.total <= millionths(l.rise)) {
			return faultf(wronglyTripped, "%v has been offered %v in %v", l, d.total/1e6, h.answered.Sub(d.firstCall))
		}
	case l.said.Surging && !tripped:
		return faultf(wronglyTripped, "%v is offered %v after %v", l, d.offered/1e6, d.before/1e6)
	case tripped && (!l.said.Exceeded || !l.said.Surging && len(l.buckets) == 1):
		return faultf("a guard lets a rise through", "%v is offered %v after %v, and holds: %v", l, d.offered/1e6, d.before/1e6, d.holds)
	}
	return nil
}
