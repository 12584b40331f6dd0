package backend

import (
	"cmp"
	"slices"
	"sync"
	"time"
)

// A Route says where a request is decided. Requests with equal routes are
// decided in one atomic step.
type Route struct {
	Store     Store
	Partition uint64
	// Local parts cost no round trip, so they go first: when they deny, the
	// others are only probed.
	Local bool
}

// Split is a Store over buckets that no single step can reach. It decides each
// part of a call on its own and, when the call is denied, takes back what the
// other parts charged. It never over-admits; until the refund lands, another
// call may be denied tokens that were about to come back.
type Split func(*Request) Route

// Except returns a Split that routes the chosen requests another way.
func (route Split) Except(chosen func(*Request) bool, other Split) Split {
	return func(r *Request) Route {
		if chosen(r) {
			return other(r)
		}
		return route(r)
	}
}

// Take implements Store.
func (route Split) Take(deadline time.Time, requests []Request, results []Result) error {
	if len(requests) == 0 {
		return nil
	}
	if only, ok := route.shared(requests); ok {
		return only.Store.Take(deadline, requests, results)
	}
	return route.takeParts(deadline, requests, results)
}

// TryTake implements ImmediateStore. It declines a call that falls into parts, since a
// later part might have to wait with an earlier one already charged.
func (route Split) TryTake(requests []Request, results []Result) (decided bool) {
	if len(requests) == 0 {
		return true
	}
	only, ok := route.shared(requests)
	return ok && TryTake(only.Store, requests, results)
}

// shared returns the route of all the requests, if they have the same.
func (route Split) shared(requests []Request) (Route, bool) {
	first := route(&requests[0])
	for i := 1; i < len(requests); i++ {
		if route(&requests[i]) != first {
			return Route{}, false
		}
	}
	return first, true
}

func (route Split) takeParts(deadline time.Time, requests []Request, results []Result) error {
	local, remote := route.divide(requests)
	clear(results)
	take := func(p *part) { p.take(deadline, results) }
	for _, p := range local {
		take(p)
	}
	if !Admits(requests, results) {
		for _, p := range remote {
			p.probeOnly()
		}
	}
	inParallel(remote, take)

	var err error
	var charged []*part
	for _, p := range append(local, remote...) {
		err = cmp.Or(err, p.err)
		if p.answered && Admits(p.requests, p.results) {
			charged = append(charged, p)
		}
	}
	if err != nil || !Admits(requests, results) {
		inParallel(charged, func(p *part) { p.undo(deadline, results) })
	}
	if err != nil {
		clear(results) // none of them stands
	}
	return err
}

func (route Split) divide(requests []Request) (local, remote []*part) {
	parts := make(map[Route]*part)
	for i, request := range requests {
		to := route(&requests[i])
		p := parts[to]
		if p == nil {
			p = &part{store: to.Store}
			parts[to] = p
			if to.Local {
				local = append(local, p)
			} else {
				remote = append(remote, p)
			}
		}
		p.add(i, request)
	}
	return local, remote
}

func inParallel(parts []*part, do func(*part)) {
	if len(parts) == 0 {
		return
	}
	var others sync.WaitGroup
	defer others.Wait()
	for _, p := range parts[1:] {
		others.Go(func() { do(p) })
	}
	do(parts[0])
}

// A part is the requests of one call that share a route.
type part struct {
	store     Store
	positions []int // in the whole call
	requests  []Request
	results   []Result
	err       error
	answered  bool // its results hold, but for any that are marked Failed
}

func (p *part) add(position int, r Request) {
	if r.Quota != 0 {
		// Only the whole call shows whether every alternative is spent.
		r.Quota, r.Advisory = 0, true
	}
	p.positions, p.requests = append(p.positions, position), append(p.requests, r)
}

func (p *part) take(deadline time.Time, whole []Result) {
	p.results = make([]Result, len(p.requests))
	p.err = p.store.Take(deadline, p.requests, p.results)
	if p.answered = p.err == nil || slices.ContainsFunc(p.results, func(r Result) bool { return r.Failed }); !p.answered {
		return
	}
	for i, position := range p.positions {
		whole[position] = p.results[i]
	}
}

func (p *part) probeOnly() {
	for i := range p.requests {
		if r := &p.requests[i]; r.Op == Take && !r.Always {
			r.Op = Probe
		}
	}
}

func (p *part) undo(deadline time.Time, whole []Result) {
	var refunds []Request
	var positions []int
	for i, r := range p.requests {
		if r.Op == Take && !r.Always && r.Cost > 0 && !p.results[i].Denied && !p.results[i].Failed {
			r.Op, r.Undoes = Refund, p.results[i].Reading
			refunds, positions = append(refunds, r), append(positions, p.positions[i])
		}
	}
	after := make([]Result, len(refunds))
	// A refund that is lost leaves the bucket too empty, which is the safe side.
	if len(refunds) == 0 || p.store.Take(deadline, refunds, after) != nil {
		return
	}
	for i, position := range positions {
		whole[position] = after[i]
	}
}
