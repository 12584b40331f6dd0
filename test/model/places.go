package model

import (
	"slices"
	"time"
)

// This file checks "Requests in flight" in docs/algorithms.md.

// placeRetry is how often a delayed call tries for a place.
const placeRetry = 50 * time.Millisecond

// places is the tally of a limit on requests in flight. Its terms' period is the lease.
type places struct {
	taken []*place // all that ever were
	// A place lapses at some time between these two, of the leases that the bucket has had.
	shortestLease time.Duration
	longestLease  time.Duration
	highestAmount float64
	// isLocal is set if the places are in replicas' memories, for an outage.
	isLocal bool
	// uncertainFrees counts the frees of local places among several replicas. Each may have
	// freed any one place, or none.
	uncertainFrees float64
}

// A place is one request in flight, in one bucket.
type place struct {
	at    time.Time
	held  span // 1 until it is freed, or from 0 to 1 if that is in doubt
	among *places
}

func (p *places) used(t terms, now time.Time) (sum span) {
	p.touch(t, now)
	for _, each := range p.taken {
		age := now.Sub(each.at)
		if age < p.shortestLease {
			sum.least += each.held.least
		}
		if age < p.longestLease {
			sum.most += each.held.most
		}
	}
	return sum
}

func (p *places) touch(t terms, _ time.Time) {
	isFirstUse := p.longestLease == 0
	if isFirstUse {
		p.shortestLease = t.period
	}
	p.shortestLease = min(p.shortestLease, t.period)
	p.longestLease = max(p.longestLease, t.period)
	p.highestAmount = max(p.highestAmount, t.amount)
}

// Only a call's admission and its receipt change places, so these do nothing.
func (*places) charge(terms, time.Time, span, *payment) {}
func (*places) refund(terms, time.Time, span, *payment) {}

// doubt allows for a store that may have lost its places.
func (p *places) doubt() {
	for _, each := range p.taken {
		each.held.least = 0
	}
}

// callPlaces are the places of one call, and the receipt that frees them.
type callPlaces struct {
	receipt string
	places  []*place
}

// placesOf returns where a bucket's places are counted now. In an outage that is in the
// replicas' memories, apart from those in Redis.
func (g *ledger) placesOf(b *bucket) *places {
	if g.outage {
		b.localPlaces.isLocal = true
		return &b.localPlaces
	}
	p, _ := b.tally.(*places)
	return p
}

// placeLines returns the limits on requests in flight whose buckets answered.
func (c *checker) placeLines() []*line {
	if c.storeFailed() {
		return nil
	}
	return filter(c.all, func(l *line) bool {
		hasFixedAnswer := c.outage && l.onStoreError != ""
		return l.countsPlaces() && !l.said.Banned && !hasFixedAnswer
	})
}

// placesHeld returns how many are held in the fullest of a line's buckets, and how many fit.
func (c *checker) placesHeld(l *line) (held span, fit float64) {
	fit = l.amount
	for _, b := range l.buckets {
		p := c.placesOf(b)
		each := p.used(l.terms, l.said.At)
		if c.outage && c.Replicas > 1 {
			// The places are split into shares, and each replica has at least one.
			fit = max(p.highestAmount, float64(c.Replicas))
			each.least -= p.uncertainFrees
			// Any one share may be full once a place has been taken.
			if len(p.taken) > 0 {
				each.most = unbounded
			}
		}
		held = maxSpan(held, each)
	}
	return held, fit
}

// checkPlaces checks a call's limits on requests in flight, and keeps its places under its number.
func (c *checker) checkPlaces(number int) *Fault {
	lines := c.placeLines()
	// If a call both probes a bucket and takes a place in it, either may come first.
	sharesWithProbe := func(l *line) bool {
		return slices.ContainsFunc(lines, func(other *line) bool { return other.hits != l.hits && other.sharesBucketWith(l) })
	}
	for _, l := range lines {
		held, fit := c.placesHeld(l)
		if fault := checkNoPlaceIsFree(l, held); fault != nil && !sharesWithProbe(l) {
			return fault
		}
		// In an outage, only the calls that take a place are held to the sum of the shares.
		takesPlace := c.serves(l) && l.hits > 0
		surelyFull := held.least+1 > fit
		if !l.said.Exceeded && surelyFull && (takesPlace || !c.outage) {
			return faultf(tooManyInFlight, "%v has %v held", l, held)
		}
	}

	taken := c.takePlaces(lines)
	c.callPlaces[number] = taken
	holdsPlace := slices.ContainsFunc(taken.places, func(p *place) bool { return p.held.least > 0 })
	if holdsPlace && taken.receipt == "" {
		return faultf(noReceipt, "it holds a place")
	}

	for _, l := range lines {
		if c.outage || sharesWithProbe(l) {
			continue
		}
		if fault := c.checkRemaining(l, l.said.At); fault != nil {
			return fault
		}
	}
	return nil
}

// checkNoPlaceIsFree faults a line that was exceeded although its buckets surely had room.
func checkNoPlaceIsFree(l *line, held span) *Fault {
	// A trial also counts the places of the enforced limit that it stands beside.
	if l.said.Exceeded && held.most+1 <= l.amount && !l.besideLive {
		return faultf("D: a free place is denied", "%v has %v held", l, held)
	}
	return nil
}

// takePlaces gives an admitted call one place in each bucket that has room, however many of its lines have the bucket.
func (c *checker) takePlaces(lines []*line) *callPlaces {
	taken := &callPlaces{receipt: c.Receipt}
	if !c.admitted {
		return taken
	}
	for _, l := range lines {
		if l.hits == 0 || c.inSpentGroup(l) || (l.said.Exceeded && len(l.buckets) == 1 && !l.besideLive) {
			continue
		}
		held := exactly(1)
		if l.said.Exceeded {
			held = perhaps(1) // one of its two buckets may have had room
		}
		for _, b := range l.buckets {
			among := c.placesOf(b)
			if slices.ContainsFunc(taken.places, func(other *place) bool { return other.among == among }) {
				continue
			}
			p := &place{at: l.said.At, held: held, among: among}
			taken.places = append(taken.places, p)
			among.taken = append(among.taken, p)
		}
	}
	return taken
}

// checkPlacesOfCrowd takes the calls, which are in the order of sending, as the store saw their last tries.
func checkPlacesOfCrowd(calls []*checker) *Fault {
	calls = filter(calls, func(c *checker) bool { return len(c.placeLines()) > 0 })
	slices.SortStableFunc(calls, func(a, b *checker) int { return a.askedForPlacesAt().Compare(b.askedForPlacesAt()) })
	for len(calls) > 0 {
		// First tries come one by one, but held calls that try again in one instant are in no order.
		together := calls[:1]
		if at := calls[0].askedForPlacesAt(); at.After(calls[0].sent) {
			together = filter(calls, func(c *checker) bool { return c.askedForPlacesAt().Equal(at) })
		}
		calls = calls[len(together):]
		if fault := takePlacesTogether(together); fault != nil {
			return fault
		}
		// A call that found no place may have come after all the others.
		for _, c := range together {
			for _, l := range c.placeLines() {
				held, _ := c.placesHeld(l)
				if fault := checkNoPlaceIsFree(l, held); fault != nil {
					return fault
				}
			}
		}
	}
	return nil
}

func (c *checker) askedForPlacesAt() time.Time { return c.placeLines()[0].said.At }

// takePlacesTogether gives places to the admitted ones of some calls that are in no order.
// So each is held to the most places that any of them brings.
func takePlacesTogether(calls []*checker) *Fault {
	calls = filter(calls, func(c *checker) bool { return c.admitted })
	fits := map[*bucket]float64{}
	for _, c := range calls {
		for _, l := range c.placeLines() {
			_, fit := c.placesHeld(l)
			for _, b := range l.buckets {
				fits[b] = max(fits[b], fit)
			}
		}
	}
	for _, c := range calls {
		for _, l := range c.placeLines() {
			fit := max(fits[l.buckets[0]], fits[l.buckets[len(l.buckets)-1]])
			held, _ := c.placesHeld(l)
			if !l.said.Exceeded && held.least+1 > fit {
				return faultf(tooManyInFlight, "%v has %v held in a crowd", l, held)
			}
		}
		// A crowd's calls have no numbers, so nothing frees these places before their leases end.
		c.takePlaces(c.placeLines())
	}
	return nil
}

// free counts a receipt that has come back. A free that Redis misses lands when it is back,
// before anything reads the bucket there, so it can be counted at once.
func (g *ledger) free(number int) {
	taken := g.callPlaces[number]
	if taken == nil {
		return
	}
	for _, p := range taken.places {
		if p.among.isLocal && g.Replicas > 1 {
			p.among.uncertainFrees++
		} else {
			p.held = exactly(0)
		}
	}
}
