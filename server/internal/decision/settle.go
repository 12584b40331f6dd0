package decision

import (
	"time"

	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
	"github.com/tollgate-rls/tollgate/server/internal/state/marks"
	"github.com/tollgate-rls/tollgate/server/internal/state/settled"
)

// settle is admit for a call that brings receipts. What it reports has happened,
// so its charges land whatever they overdraw, and it waits for the store however
// soon its caller leaves.
func (decider *Decider) settle(d *Decision) {
	for _, c := range d.buckets {
		if c.Correction != nil && c.Request.Undoes.Fallback && !c.countsPlaces() {
			decider.redirectLocalCorrection(&c)
		}
	}
	if err := decider.take(d, time.Time{}); err != nil {
		// Nobody waits on this answer, so a store that fails is no error for the call.
		clear(d.results)
	}
	for _, c := range d.buckets {
		if c.Correction != nil {
			c.Result.Denied = false
		}
	}
	if d.isDry {
		return
	}
	decider.learnFrom(d)
	decider.learnFromParts(d)
}

// learnFrom passes the true weights of a call's corrections on to learn and max_growth.
func (decider *Decider) learnFrom(d *Decision) {
	// A call that used a bucket for several descriptors is still one call in its trend.
	type trendCall struct {
		receipt uint64
		bucket  string
	}
	taught := map[trendCall]bool{}
	for _, c := range d.buckets {
		if !c.teaches() {
			continue
		}
		weight := fine.Share(c.Weight, c.Correction.Hits)
		if c.Correction.Kind != nil {
			decider.learnWeight(d, &c, weight)
		}
		if c.Limit.MaxGrowth == nil {
			continue
		}
		this := trendCall{receipt: c.Correction.Receipt, bucket: string(c.Request.Key)}
		if !taught[this] {
			taught[this] = true
			decider.Learned.LearnGrowth(c.Request.Key, weight, *c.Limit.MaxGrowth)
		}
	}
}

// learnWeight tells a correction's kind what one hit weighed.
func (decider *Decider) learnWeight(d *Decision, c *Check, weight fine.Weight) {
	// As a prediction, such a weight would leave every caller of the kind room for one call.
	takesMostOfBucket := func(other Check) bool {
		isSameMeter := other.Correction != nil && other.Correction.Meter == c.Correction.Meter
		return isSameMeter && !other.countsPlaces() && weight.Times(1, other.Cost).Nearest() > other.Limit.Burst/2
	}
	if slices.ContainsFunc(d.buckets, takesMostOfBucket) {
		decider.Learned.LearnDoubtfulWeight(c.Correction.Kind, weight)
	} else {
		decider.Learned.LearnWeight(c.Correction.Kind, weight)
	}
}

// teaches reports whether a check is a correction that says something new of what calls
// weigh. A settlement of 0 is a refund for a call that failed, and says nothing of those that run.
func (c *Check) teaches() bool {
	return c.Correction != nil && !c.Correction.Repeated && !c.isFurtherBucket() && c.Weight > 0
}

// learnFromParts teaches the meters that have no bucket, and whose estimates a price needs.
func (decider *Decider) learnFromParts(d *Decision) {
	for i := range d.Outcomes {
		o := &d.Outcomes[i]
		hasKind := o.Terms != nil && o.Terms.Kind != ""
		if hasKind && o.Corrects() && o.IsTrue && o.Amount > 0 {
			decider.Learned.LearnWeight([]byte(o.Terms.Kind), fine.Share(o.Amount, o.Terms.Hits))
		}
	}
}

// findRepeats keeps a retried settlement from correcting its charges and its bill twice.
func (decider *Decider) findRepeats(d *Decision) {
	var arrivals []settled.Arrival
	var outcomes []*descriptors.Outcome
	for i := range d.Outcomes {
		o := &d.Outcomes[i]
		if !o.MustNotRepeat {
			continue
		}
		arrival := settled.Arrival{Settlement: marks.Settlement{Receipt: o.Receipt, Meter: o.Meter}}
		if len(o.Stamps) > 0 {
			arrival.IsBilled = true
			arrival.Age = d.Started.Sub(time.UnixMicro(o.Stamps[0].At))
		}
		arrivals = append(arrivals, arrival)
		outcomes = append(outcomes, o)
	}
	if arrivals == nil {
		return
	}
	for i, repeated := range decider.Settled.Count(d.DomainName(), arrivals) {
		outcomes[i].Repeated = repeated
	}
}

// redirectLocalCorrection deals with a charge that a replica made in its own memory
// during an outage.
func (decider *Decider) redirectLocalCorrection(c *Check) {
	switch {
	case c.Request.Op == backend.Take:
		// The call used more than it paid, and the rest is a new charge in the shared store.
		c.Request.Undoes = backend.Reading{}
	case c.Correction.Issuer != decider.id:
		// It used less, but only the replica that made the charge has anything to give back.
		c.Request.Undoes = backend.Reading{}
		c.leaveBucketAlone()
	}
}
