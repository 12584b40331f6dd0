package backend

import (
	"slices"
	"time"
)

// A dividedCall is a call that falls into parts. It chooses the order in which to ask them.
//
// What one part charges for a call that another denies is in other callers' way until it
// is taken back. A throttled caller that retries hard would hold something at all times. So
// the parts that cost nothing to ask go first, and places, of which there are few, go last.
type dividedCall struct {
	deadline time.Time
	requests []Request
	results  []Result
	failed   bool
}

// takeInOrder returns when every part has been asked.
func (c *dividedCall) takeInOrder(local, remote []*part) {
	// A cleared result is not a denial, so Admits can be asked before every part has answered.
	clear(c.results)
	for _, p := range local {
		p.take(c.deadline, c.results)
	}

	ofTokens := make([]*part, 0, len(remote))
	var ofPlaces []*part
	for _, p := range remote {
		if p.takesPlace() {
			ofPlaces = append(ofPlaces, p)
		} else {
			ofTokens = append(ofTokens, p)
		}
	}
	ofTokens = c.takeAnswersAtHand(ofTokens)

	// The call's own places may be what denies it, so those that look full go before the rest.
	var full []*part
	if len(ofPlaces) > 1 && c.mayPass() {
		full, ofPlaces = c.separateFull(ofPlaces)
	}
	if !c.mayPass() {
		// Nothing more will be charged, so the order is not worth another round trip.
		c.takeTogether(slices.Concat(ofTokens, full, ofPlaces))
		return
	}
	for _, parts := range [][]*part{ofTokens, full, ofPlaces} {
		c.takeTogether(parts)
	}
}

func (c *dividedCall) mayPass() bool { return !c.failed && Admits(c.requests, c.results) }

// takeAnswersAtHand decides the parts that need no wait, such as one that Redis denied a
// moment ago, and returns the others.
func (c *dividedCall) takeAnswersAtHand(parts []*part) (undecided []*part) {
	return slices.DeleteFunc(parts, func(p *part) bool { return c.mayPass() && p.tryTake(c.results) })
}

// separateFull looks at some parts without charging them. The look only sets their order,
// so it does no harm if it is out of date.
func (c *dividedCall) separateFull(parts []*part) (full, others []*part) {
	inParallel(parts, func(p *part) { p.look(c.deadline) })
	for _, p := range parts {
		if p.lookedFull {
			full = append(full, p)
		} else {
			others = append(others, p)
		}
	}
	return full, others
}

// takeTogether asks some parts at one time.
func (c *dividedCall) takeTogether(parts []*part) {
	if !c.mayPass() {
		// They are still asked, for their levels and their Always charges.
		for _, p := range parts {
			p.probeOnly()
		}
	}
	var unsent []*part
	for _, p := range parts {
		if !p.send(c.deadline) {
			unsent = append(unsent, p)
		}
	}
	if unsent != nil {
		inParallel(unsent, func(p *part) { p.take(c.deadline, c.results) })
	}
	for _, p := range parts {
		if p.await != nil {
			p.conclude(p.await(), c.results)
		}
	}
	if slices.ContainsFunc(parts, func(p *part) bool { return !p.answered }) {
		c.failed = true
	}
}
