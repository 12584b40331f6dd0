package model

import (
	"slices"
	"time"
)

// This file checks docs/concurrency.md.

// placeRetry is how often a delayed call tries for a place.
const placeRetry = 50 * time.Millisecond

// places is the tally of a limit on requests in flight. Its terms' period is the lease.
type places struct {
	taken []*place
	// A place lapses between the shortest and the longest lease that the bucket has had.
	shortest, longest time.Duration
	// strays counts the frees that may have freed any place, and highest is the most places.
	strays, highest float64
	isLocal         bool // they are in replicas' memories, for an outage
}

type place struct {
	at    time.Time
	held  span
	among *places
}

func (p *places) used(t terms, now time.Time) (sum span) {
	p.touch(t, now)
	for _, each := range p.taken {
		if now.Sub(each.at) < p.shortest {
			sum.least += each.held.least
		}
		if now.Sub(each.at) < p.longest {
			sum.most += each.held.most
		}
	}
	return sum
}

func (p *places) touch(t terms, _ time.Time) {
	if p.longest == 0 {
		p.shortest = t.period
	}
	p.shortest, p.longest, p.highest = min(p.shortest, t.period), max(p.longest, t.period), max(p.highest, t.amount)
}

// Only a call's admission and its receipt change places.
func (*places) charge(terms, time.Time, span, *payment) {}
func (*places) refund(terms, time.Time, span, *payment) {}

// A ticket is the places of one call, and the receipt that frees them.
type ticket struct {
	receipt string
	places  []*place
}

func (l *line) countsPlaces() bool { return l.algorithm == concurrent }

// placesOf returns where a line's places are counted now: in an outage, beside Redis's.
func (g *ledger) placesOf(b *bucket) *places {
	if g.outage {
		b.localPlaces.isLocal = true
		return &b.localPlaces
	}
	p, _ := b.tally.(*places)
	return p
}

// placeLines returns the limits on requests in flight whose buckets answered.
func (h *hearing) placeLines() []*line {
	return slices.DeleteFunc(slices.Clone(h.all), func(l *line) bool {
		return !l.countsPlaces() || h.Err != nil || l.said.Banned || h.outage && l.onStoreError != ""
	})
}

// placesHeld returns how many are held in the fullest of a line's buckets, and how many fit.
func (h *hearing) placesHeld(l *line) (held span, fit float64) {
	fit = l.amount
	for _, b := range l.buckets {
		p := h.placesOf(b)
		each := p.used(l.terms, l.said.At)
		if replicas := float64(h.Replicas); h.outage && replicas > 1 {
			// Any one share may be full once a place has been taken.
			if each.least, fit = each.least-p.strays, max(p.highest, replicas); len(p.taken) > 0 {
				each.most = unbounded
			}
		}
		held = span{max(held.least, each.least), max(held.most, each.most)}
	}
	return held, fit
}

// checkPlaces checks a call's limits on requests in flight, and books its places.
func (h *hearing) checkPlaces(number int) *Fault {
	lines := h.placeLines()
	sharesWithProbe := func(l *line) bool {
		return slices.ContainsFunc(lines, func(other *line) bool { return other.hits != l.hits && other.sharesBucketWith(l) })
	}
	for _, l := range lines {
		held, fit := h.placesHeld(l)
		switch {
		case l.said.Exceeded && held.most+1 <= l.amount && !sharesWithProbe(l):
			return faultf("a free place is denied", "%v has %v held", l, held)
		case !l.said.Exceeded && held.least+1 > fit && (h.admitted && l.hits > 0 || !h.outage):
			return faultf("too many calls are in flight", "%v has %v held", l, held)
		}
	}
	t := &ticket{receipt: h.Receipt}
	for _, l := range lines {
		h.takePlaces(l, t)
	}
	if h.tickets[number] = t; t.receipt == "" && slices.ContainsFunc(t.places, func(p *place) bool { return p.held.least > 0 }) {
		return faultf("B: a call has no receipt", "it holds a place")
	}
	for _, l := range lines {
		if !h.outage && !sharesWithProbe(l) {
			if fault := h.checkRemaining(l, l.said.At); fault != nil {
				return fault
			}
		}
	}
	return nil
}

// takePlaces gives an admitted call one place in each bucket that has room.
func (h *hearing) takePlaces(l *line, t *ticket) {
	if !h.admitted || l.hits == 0 || l.said.Exceeded && len(l.buckets) == 1 {
		return
	}
	for _, b := range l.buckets {
		p := &place{at: l.said.At, held: exactly(1), among: h.placesOf(b)}
		if l.said.Exceeded {
			p.held = perhaps(1)
		}
		if !slices.ContainsFunc(t.places, func(other *place) bool { return other.among == p.among }) {
			t.places, p.among.taken = append(t.places, p), append(p.among.taken, p)
		}
	}
}

// checkPlacesOfCrowd takes the calls in the order that the store saw them. Those of one
// instant are in no order, so each is held to the most places that any of them brings.
func checkPlacesOfCrowd(hearings []*hearing) *Fault {
	hearings = slices.DeleteFunc(slices.Clone(hearings), func(h *hearing) bool { return !h.admitted || len(h.placeLines()) == 0 })
	slices.SortStableFunc(hearings, func(a, b *hearing) int { return a.placeLines()[0].said.At.Compare(b.placeLines()[0].said.At) })
	fits := map[*bucket]float64{}
	for _, h := range hearings {
		for _, l := range h.placeLines() {
			for _, b := range l.buckets {
				_, fit := h.placesHeld(l)
				fits[b] = max(fits[b], fit)
			}
		}
	}
	for _, h := range hearings {
		for _, l := range h.placeLines() {
			fit := max(fits[l.buckets[0]], fits[l.buckets[len(l.buckets)-1]])
			if held, _ := h.placesHeld(l); !l.said.Exceeded && held.least+1 > fit {
				return faultf("too many calls are in flight", "%v has %v held in a crowd", l, held)
			}
		}
		t := new(ticket)
		for _, l := range h.placeLines() {
			h.takePlaces(l, t)
		}
	}
	return nil
}

// free books a receipt that has come back. A free that Redis misses lands when it is back,
// before anything reads the bucket there.
func (g *ledger) free(number int) {
	t := g.tickets[number]
	for i := 0; t != nil && i < len(t.places); i++ {
		if p := t.places[i]; p.among.isLocal && g.Replicas > 1 {
			p.among.strays++
		} else {
			p.held = span{}
		}
	}
}

// freeingDescriptor returns what Envoy sends when a call's stream is done, if it has a receipt.
func (g *ledger) freeingDescriptor(number int) (_ Descriptor, ok bool) {
	t := g.tickets[number]
	if t == nil || t.receipt == "" {
		return Descriptor{}, false
	}
	return Descriptor{Entries: []Entry{{"tollgate.receipt", t.receipt}}, Hits: 1}, true
}

// forget allows for a store that may have lost its places.
func (p *places) forget() {
	for _, each := range p.taken {
		each.held.least = 0
	}
}
