package model

import (
	"fmt"
	"math"
	"time"
)

// A span is a number of units that the manual fixes only within bounds. Mostly they meet.
type span struct{ least, most float64 }

func exactly(units float64) span { return span{units, units} }

// perhaps is units that may or may not have been charged, or given back.
func perhaps(units float64) span { return span{0, units} }

func (s span) String() string {
	if s.most-s.least < slack {
		return fmt.Sprintf("%.6g", s.least)
	}
	return fmt.Sprintf("%.6g to %.6g", s.least, s.most)
}

// slack is for amounts of six places and times in microseconds, and noise for floats.
const slack, noise = 1e-4, 1e-9

var unbounded = math.Inf(1)

// A tally counts one bucket's usage in plain units, by docs/algorithms.md. Each use
// brings its own terms. If a change's least is 0, it may not have happened at all.
type tally interface {
	used(t terms, now time.Time) span
	// touch is a use that charges nothing, but may begin the bucket.
	touch(t terms, now time.Time)
	// charge and refund correct the charge that earlier was paid, if there is one.
	charge(t terms, now time.Time, units span, earlier *payment)
	refund(t terms, now time.Time, units span, earlier *payment)
}

func newTally(algorithm string, shared bool) tally {
	switch algorithm {
	case tokenBucket, leakyBucket:
		return &level{}
	case concurrent:
		return &places{}
	}
	return &window{keepsCredit: algorithm == estimated && shared}
}

// mostAdmitted is the most that a bucket admits in a stretch of time, however it starts.
func mostAdmitted(t terms, stretch time.Duration) float64 {
	if t.algorithm == leakyBucket || t.algorithm == tokenBucket && !t.stepped {
		return t.burst + t.rate()*stretch.Seconds()
	}
	return t.burst + t.amount*math.Ceil(stretch.Seconds()/t.period.Seconds())
}
