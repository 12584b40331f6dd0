package backend

import (
	"cmp"
	"sync"
	"time"
)

// A Route says where a request is decided. Requests with equal routes are
// decided in one atomic step.
type Route struct {
	// Store decides the request. Routes are compared, so it must be of a comparable
	// type, such as a pointer.
	Store Store
	// Partition tells apart requests that one Store cannot decide together, such as
	// those for different servers of a cluster.
	Partition uint64
	// Local says that the Store costs no round trip. Local parts of a call go first,
	// and when they deny it, the others are only probed.
	Local bool
}

// Split is a Store over buckets that no single step can reach. The function says where
// each request goes. A call whose requests all have one route is passed on untouched.
//
// Any other call is divided into parts, each of which is decided on its own. When the call
// is denied or a part fails, Split takes back what the other parts charged. So it never
// admits too much, but it gives up isolation: until the refund lands, another call may be
// denied tokens that were about to come back. The parts are asked in an order that makes
// this rare. A refund that fails is not sent again.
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
	d := divide(route, requests)
	defer d.release()
	call := dividedCall{deadline: deadline, requests: requests, results: results}
	call.takeInOrder(d.local, d.remote)

	var err error
	charged := make([]*part, 0, usualParts)
	for _, p := range d.parts {
		err = cmp.Or(err, p.err)
		// A part is all or nothing by itself, so one that was denied has nothing to take back.
		if p.answered && Admits(p.requests, p.results) {
			charged = append(charged, p)
		}
	}
	if err != nil || !Admits(requests, results) {
		inParallel(charged, func(p *part) { p.undo(deadline, results) })
	} else {
		undoSpentGroups(deadline, charged, requests, results)
	}
	if err != nil {
		// The parts that answered have been undone, so the error is about every request.
		clear(results)
	}
	return err
}

// inParallel returns when every part is done. The caller's goroutine does the first, so a
// single part starts no other.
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
