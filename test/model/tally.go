package model

import (
	"fmt"
	"math"
	"time"
)

// A span is a number of units that the documentation fixes only within bounds. Mostly the two are equal.
type span struct{ least, most float64 }

func exactly(units float64) span { return span{least: units, most: units} }

// perhaps is units that may or may not have been charged, or given back.
func perhaps(units float64) span { return span{least: 0, most: units} }

// maxSpan bounds the larger of two numbers.
func maxSpan(a, b span) span { return span{least: max(a.least, b.least), most: max(a.most, b.most)} }

// including returns the span, widened to take in a number.
func (s span) including(units float64) span {
	return span{least: min(s.least, units), most: max(s.most, units)}
}

// times returns the span multiplied by a number, which may be below zero.
func (s span) times(factor float64) span { return exactly(s.least * factor).including(s.most * factor) }

// less bounds what is left, if anything, when some units are taken away.
func (s span) less(units span) span {
	return span{least: max(s.least-units.most, 0), most: max(s.most-units.least, 0)}
}

func (s span) String() string {
	if s.most-s.least < slack {
		return fmt.Sprintf("%.6g", s.least)
	}
	return fmt.Sprintf("%.6g to %.6g", s.least, s.most)
}

const (
	// slack allows for the product's rounding, of amounts to six decimals and of times to microseconds.
	slack = 1e-4
	// noise allows only for the model's own floating-point arithmetic.
	noise = 1e-9
)

// unbounded is the most of a span about which nothing is promised.
var unbounded = math.Inf(1)

// A tally counts one bucket's usage in plain units, by docs/algorithms.md. Each use
// brings its own terms. If a change's least is 0, it may not have happened at all.
type tally interface {
	// used returns the usage as a limit with these terms would find it.
	used(t terms, now time.Time) span
	// touch is a use that charges nothing, but may begin the bucket.
	touch(t terms, now time.Time)
	// charge adds usage. If it is a settlement, earlier is the payment that it corrects.
	charge(t terms, now time.Time, units span, earlier *payment)
	// refund takes usage away, likewise.
	refund(t terms, now time.Time, units span, earlier *payment)
}

// newTally returns an unused bucket's tally. shared is whether the fleet has Redis.
func newTally(t terms, shared bool) tally {
	if t.cycleDay > 0 {
		return newCycles(time.Time{})
	}
	if t.hasCalendar() {
		return calendar{&window{}}
	}
	switch t.algorithm {
	case tokenBucket, leakyBucket:
		return &level{}
	case concurrent:
		return &places{}
	}
	return &window{keepsCredit: t.algorithm == estimated && shared}
}

// mostAdmitted is the most that a bucket admits in a stretch of time, however it starts.
func mostAdmitted(t terms, stretch time.Duration) float64 {
	refillsEvenly := t.algorithm == leakyBucket || (t.algorithm == tokenBucket && !t.stepped)
	if refillsEvenly {
		return t.burst + t.rate()*stretch.Seconds()
	}
	// At worst, a period ends just after the stretch begins.
	periods := math.Ceil(stretch.Seconds() / t.period.Seconds())
	return t.burst + t.amount*periods
}
