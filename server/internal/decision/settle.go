package decision

import (
	"fmt"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// settle is admit for a call that brings receipts. What it reports has happened,
// so its charges land whatever they overdraw, and it waits for the store however
// soon its caller leaves.
func (decider *Decider) settle(d *Decision) {
	decider.voidRepeats(d)
	for _, c := range d.buckets {
		if c.Correction != nil && c.Request.Undoes.Fallback && !c.countsPlaces() {
			decider.redirectLocalCorrection(&c)
		}
	}
	if decider.take(d, time.Time{}) != nil {
		clear(d.results)
	}
	for _, c := range d.buckets {
		if c.Correction != nil {
			c.Result.Denied = false
			decider.learnFrom(&c)
		}
	}
}

func (decider *Decider) learnFrom(c *Check) {
	if c.Correction.Repeated || c.Mirror {
		return
	}
	if c.Correction.Kind != nil {
		decider.Learned.LearnWeight(c.Correction.Kind, c.Correction.Weight)
	}
	if c.Limit.MaxGrowth != nil {
		decider.Learned.LearnGrowth(c.Request.Key, c.Correction.Weight, *c.Limit.MaxGrowth)
	}
}

// settledShape counts the settlements of one receipt, and forgets one each minute.
// It is far from full so that it is the first to be evicted.
var settledShape = &backend.Shape{Capacity: 1000, Price: 1, Period: 60e6, Gain: 1, Every: 60e6}

// voidRepeats keeps a retried settlement from correcting its charges twice. Estimated
// limits are meant to cost the store nothing for each call, so they go without unless
// the settlement is billed.
func (decider *Decider) voidRepeats(d *Decision) {
	type settlement struct {
		receipt uint64
		meter   string
	}
	places := map[settlement]int{}
	var claims []backend.Request
	for _, c := range d.buckets {
		if c.Correction == nil || c.Correction.Receipt == 0 || c.countsPlaces() ||
			c.Limit.Algorithm == backend.Estimated && len(c.Correction.Stamps) == 0 {
			continue
		}
		if s := (settlement{c.Correction.Receipt, c.Correction.Meter}); places[s] == 0 {
			key := fmt.Appendf(nil, "{settled:%x}%x", s.receipt, s.meter[:min(len(s.meter), 64)])
			claims = append(claims, backend.Request{Key: key, Shape: settledShape, Cost: 1, Always: true, OnError: backend.FailAllow})
			places[s] = len(claims)
		}
	}
	results := make([]backend.Result, len(claims))
	if len(claims) == 0 || decider.Store.Take(time.Time{}, claims, results) != nil {
		return
	}
	for _, c := range d.buckets {
		if c.Correction == nil {
			continue
		}
		if place := places[settlement{c.Correction.Receipt, c.Correction.Meter}]; place > 0 && results[place-1].Used > 1 {
			c.Request.Op, c.Request.Cost, c.Correction.Repeated = backend.Peek, 0, true
		}
	}
}

// redirectLocalCorrection deals with a charge that a replica made in its own memory
// during an outage. Only that replica has anything to give back.
func (decider *Decider) redirectLocalCorrection(c *Check) {
	switch {
	case c.Request.Op == backend.Take:
		c.Request.Undoes = backend.Reading{}
	case c.Correction.Issuer != decider.id:
		c.Request.Op, c.Request.Cost, c.Request.Undoes = backend.Peek, 0, backend.Reading{}
	}
}
