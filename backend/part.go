package backend

import (
	"slices"
	"time"
)

// A part is those requests of one call that go to one store together. It has copies of
// them, so it may change them. Parts of one call may run at once, since each writes only
// its own positions in the results of the whole.
type part struct {
	store      Store
	positions  []int // of its requests in the whole call
	requests   []Request
	results    []Result
	await      func() error // set once it has been sent
	err        error
	answered   bool // its results hold, but for any that are marked Failed
	lookedFull bool // a look at it, before it was taken, found a denial
}

// add adds a request of a call that has other parts too.
func (p *part) add(position int, r Request) {
	if r.Quota != 0 {
		// Only the whole call shows whether every alternative is spent, so the part must
		// not be denied for its own.
		r.Quota |= OptionalQuota
	}
	p.addUnchanged(position, r)
}

func (p *part) addUnchanged(position int, r Request) {
	p.positions = append(p.positions, position)
	p.requests = append(p.requests, r)
}

// take decides the part, and copies its results to those of the whole call.
func (p *part) take(deadline time.Time, whole []Result) {
	p.clearResults()
	p.conclude(p.store.Take(deadline, p.requests, p.results), whole)
}

// send begins to take the part, and reports false if its store cannot do that without waiting.
func (p *part) send(deadline time.Time) bool {
	p.clearResults()
	p.await = send(p.store, deadline, p.requests, p.results)
	return p.await != nil
}

func (p *part) clearResults() {
	// The compiler makes this a clearing of the old room, with no allocation.
	p.results = append(p.results[:0], make([]Result, len(p.requests))...)
}

// conclude takes in what the part's store has returned.
func (p *part) conclude(err error, whole []Result) {
	p.err = err
	// A store that marks the requests that its error is about has decided the rest.
	p.answered = p.err == nil || slices.ContainsFunc(p.results, hasFailed)
	if p.answered {
		p.copyResults(whole)
	}
}

// tryTake is take, if the part's store has an answer at hand.
func (p *part) tryTake(whole []Result) (decided bool) {
	p.clearResults()
	p.answered = TryTake(p.store, p.requests, p.results)
	if p.answered {
		p.copyResults(whole)
	}
	return p.answered
}

func (p *part) copyResults(whole []Result) {
	for i, position := range p.positions {
		whole[position] = p.results[i]
	}
}

// takesPlace reports whether the part would hold a place if it were admitted.
func (p *part) takesPlace() bool {
	return slices.ContainsFunc(p.requests, func(r Request) bool {
		return r.Shape.Algorithm == Concurrent && r.dependsOnAdmission()
	})
}

// look finds out whether the part would be denied, and changes no bucket.
func (p *part) look(deadline time.Time) {
	var questions []Request
	for _, r := range p.requests {
		if r.Op == Take {
			r.Op = Peek
			questions = append(questions, r)
		}
	}
	answers := make([]Result, len(questions))
	err := p.store.Take(deadline, questions, answers)
	p.lookedFull = err == nil && !Admits(questions, answers)
}

func hasFailed(r Result) bool { return r.Failed }

func wasDecided(r Result) bool { return !r.Failed }

// probeOnly is for a part whose call is known to be denied. It saves making charges that
// would have to be taken back.
func (p *part) probeOnly() {
	for i := range p.requests {
		r := &p.requests[i]
		if r.dependsOnAdmission() {
			r.Op = Probe
		}
	}
}

// undo takes back what an admitted part charged, and corrects the results of the whole call.
func (p *part) undo(deadline time.Time, whole []Result) {
	p.undoChosen(deadline, whole, func(int) bool { return true })
}

// undoSpentGroups is for the admitted parts of a call that passes. It takes back what each has
// charged to a group that another found spent.
func undoSpentGroups(deadline time.Time, parts []*part, requests []Request, results []Result) {
	spent := SpentGroups(requests, results)
	if spent == nil {
		return
	}
	isSpent := func(position int) bool { return spent[requests[position].Quota] }
	inParallel(parts, func(p *part) { p.undoChosen(deadline, results, isSpent) })
}

// undoChosen is undo for some positions of the whole call.
func (p *part) undoChosen(deadline time.Time, whole []Result, chosen func(position int) bool) {
	spentHere := SpentGroups(p.requests, p.results)
	var refunds []Request
	var positions []int
	for i, r := range p.requests {
		result := &p.results[i]
		wasCharged := r.Cost > 0 && !result.Denied && !result.Failed && !spentHere[r.Quota]
		if !wasCharged || !r.dependsOnAdmission() || !chosen(p.positions[i]) {
			continue
		}
		// The refund names its charge. If that has lapsed meanwhile, it would otherwise give
		// back the tokens of another call.
		r.Op = Refund
		r.Undoes = result.Reading
		refunds = append(refunds, r)
		positions = append(positions, p.positions[i])
	}
	if len(refunds) == 0 {
		return
	}

	after := make([]Result, len(refunds))
	if err := p.store.Take(deadline, refunds, after); err != nil {
		// A refund that is lost leaves the bucket too empty, which is the safe side.
		return
	}
	for i, position := range positions {
		whole[position] = after[i]
	}
}
