package model

import (
	"cmp"
	"slices"
	"time"
)

// This file checks max_growth, in docs/meters.md, for false trips. It does not follow the
// windows, and so faults only a trip that no division of the settlements could explain.

// fewestInTrend is the fewest settlements that a window needs. One call is no trend.
const fewestInTrend = 2

// A trend is the weights above 0 that a bucket's calls have been settled at.
type trend struct {
	samples     []sample // oldest first
	forgottenAt time.Time
}

// A sample is the weight of one hit, by one settlement.
type sample struct {
	at     time.Time
	weight span
}

// noteTrends adds a settlement to each bucket of some lines that it may have corrected.
func noteTrends(lines []*line, o outcome, at time.Time) {
	if o.totalFor(1) == 0 {
		return // it refunds, and teaches nothing
	}
	weight := exactly(o.totalFor(1))
	for _, l := range lines {
		weight = weight.including(o.totalFor(l.hits) / float64(max(l.hits, 1)))
	}
	noted := map[*bucket]bool{}
	for _, l := range lines {
		for _, b := range l.buckets {
			if !noted[b] {
				noted[b] = true
				b.trend.samples = append(b.trend.samples, sample{at: at, weight: weight})
			}
		}
	}
}

// checkGrowth checks that a line says it is growing only if its weights may have grown by the factor.
func (c *checker) checkGrowth(l *line) *Fault {
	if !l.said.Growing {
		return nil
	}
	explains := func(b *bucket) bool { return mayHaveGrown(c.samplesKnown(b.trend), l.growth) }
	if l.growth == 0 || !slices.ContainsFunc(l.buckets, explains) {
		return faultf("D: max_growth trips without a trend", "%v has been settled at %v", l, weightsOf(c.samplesKnown(l.buckets[0].trend)))
	}
	return nil
}

// samplesKnown returns the samples that a replica may still be judging by.
func (c *checker) samplesKnown(t trend) []sample {
	if c.hadOutage {
		return t.samples // any of them may have reached Redis late
	}
	var lag time.Duration
	if c.Redis {
		lag = promisedLag
	}
	knowsOfReset := c.sent.Sub(t.forgottenAt) >= lag
	return filter(t.samples, func(s sample) bool { return !knowsOfReset || s.at.Add(lag).After(t.forgottenAt) })
}

// mayHaveGrown reports whether, at some point, the heaviest weights after it are the factor times the lightest before it.
func mayHaveGrown(samples []sample, factor float64) bool {
	for split := fewestInTrend; split <= len(samples)-fewestInTrend; split++ {
		before := weightsOf(samples[:split])
		after := weightsOf(samples[split:])
		slices.SortFunc(before, func(a, b span) int { return cmp.Compare(a.least, b.least) })
		slices.SortFunc(after, func(a, b span) int { return cmp.Compare(b.most, a.most) })
		var lightest, heaviest float64
		for i := range fewestInTrend {
			lightest += before[i].least
			heaviest += after[i].most
		}
		if heaviest >= factor*lightest-slack {
			return true
		}
	}
	return false
}

func weightsOf(samples []sample) (weights []span) {
	for _, s := range samples {
		weights = append(weights, s.weight)
	}
	return weights
}
