// Package bucket is the arithmetic of one call. The Redis script mirrors the part
// that changes a bucket, and a property test holds the two to identical answers.
package bucket

import (
	"math"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// State is what a store keeps of a bucket. Times are Unix microseconds; each
// algorithm says what it keeps in At and Aux.
type State struct {
	Used    int64
	At      int64
	Aux     int64
	Price   float64
	Expires int64 // from then on the bucket is the same as a new one
}

// A Bucket is a State being worked on. The zero value is a new bucket.
type Bucket struct {
	State
	// Log holds a sliding log's charges, places, or what a lowered token bucket hides.
	// Only free changes its entries in place, so a copy of the Bucket is a snapshot.
	Log   []Entry
	Dirty bool // the store must write it back
	// taken is the place that this call has taken, which it may ask for again.
	taken uint64
}

// An algorithm says how a bucket regains tokens. Times are microseconds.
type algorithm interface {
	// start sets up a new bucket.
	start(b *Bucket, s *backend.Shape, now int64)
	// rescale restates the bucket in the shape's price. If that would lose usage
	// it changes nothing, and reports false.
	rescale(b *Bucket, s *backend.Shape) bool
	// rewind moves a bucket from a clock that was ahead onto this one, with the same
	// usage, and reports whether it had to.
	rewind(b *Bucket, s *backend.Shape, now int64) bool
	// advance lets time pass and returns the tokens in use.
	advance(b *Bucket, s *backend.Shape, now int64) int64
	// charge adds cost beside the charge made at a time, or else now.
	charge(b *Bucket, s *backend.Shape, now, cost, beside int64)
	refund(b *Bucket, s *backend.Shape, cost int64, undoes backend.Reading)
	// until returns the time until at most level tokens are in use.
	until(b *Bucket, s *backend.Shape, now, level int64) int64
	// horizon returns the reset time to report and how long to keep the bucket.
	horizon(b *Bucket, s *backend.Shape, now int64) (reset, keep int64)
}

const (
	// clockSlack is how far a clock may step back and simply be waited for.
	clockSlack = 100_000
	// expirySlack keeps rounding from rewriting a bucket that has not changed.
	expirySlack = 1000
)

var algorithms = [...]algorithm{
	backend.TokenBucket:   tokenBucket{},
	backend.LeakyBucket:   tokenBucket{},
	backend.FixedWindow:   fixedWindow{},
	backend.SlidingWindow: slidingWindow{},
	backend.SlidingLog:    slidingLog{},
	backend.Counter:       fixedWindow{},
}

// A Slot is one bucket's place in a call.
type Slot struct {
	Bucket
	before Bucket
}

// Inherit starts a new bucket as a copy of its request's Parent, if that was last charged
// at the request's price. At another, the usage is another limit's.
func (s *Slot) Inherit(parent *Slot, r *backend.Request, now int64) {
	if s.Expires <= now && parent.Expires > now && parent.Price == r.Shape.Price {
		s.Bucket = parent.Bucket
		s.Dirty = r.Op != backend.Peek
	}
}

// Decide applies one call, all or nothing. slots[i] holds the bucket of
// requests[i]; requests with one key share a slot.
func Decide(requests []backend.Request, slots []*Slot, now int64, results []backend.Result) {
	for i := range requests {
		if frees(&requests[i]) {
			free(&slots[i].Bucket, &requests[i], now)
		}
	}
	for _, slot := range slots {
		slot.before = slot.Bucket
	}
	for i := range requests {
		results[i] = apply(&slots[i].Bucket, &requests[i], now, true)
	}
	if len(requests) == 1 || backend.Admits(requests, results) {
		return
	}

	// Denied: start again without the charges that depended on admission.
	for _, slot := range slots {
		slot.Bucket = slot.before
	}
	for i := range requests {
		again := apply(&slots[i].Bucket, &requests[i], now, false)
		results[i].Used, results[i].Reset = again.Used, again.Reset
	}
}

func apply(b *Bucket, r *backend.Request, now int64, admitted bool) backend.Result {
	switch r.Shape.Algorithm {
	case backend.Concurrent:
		return applyToPlaces(b, r, now, admitted)
	case backend.Acceleration:
		return applyToGuard(b, r, now)
	default:
		return applyToTokens(b, r, now, admitted)
	}
}

func applyToTokens(b *Bucket, r *backend.Request, now int64, admitted bool) backend.Result {
	s, alg, before := r.Shape, algorithms[r.Shape.Algorithm], *b
	exists := b.Expires > now
	rescaled := exists && b.Price != s.Price
	if !exists || r.Op == backend.Reset {
		*b = Bucket{State: State{Expires: b.Expires}, Dirty: b.Dirty}
		alg.start(b, s, now)
	} else if rescaled && !alg.rescale(b, s) {
		return applyAtStoredPrice(b, r, now, admitted)
	}
	b.Price = s.Price
	rewound := alg.rewind(b, s, now)
	used := alg.advance(b, s, now)

	var denied, changed bool
	var wait int64
	switch r.Op {
	case backend.Reset:
		b.Used, changed = 0, true
	case backend.Refund:
		alg.refund(b, s, r.Cost, r.Undoes)
		changed = exists
	default:
		denied, changed, wait = spend(alg, b, r, now, used, admitted)
	}
	used = alg.advance(b, s, now)
	reset, keep := alg.horizon(b, s, now)

	// Rescaling rounds, so it is kept only along with a change.
	if changed = changed || rewound; r.Op == backend.Peek || rescaled && !changed {
		*b = before
	}
	if r.Op != backend.Peek && (changed || keep > 0 && (!exists || now+keep > b.Expires+expirySlack)) {
		b.Expires, b.Dirty = now+keep, true
	}
	return backend.Result{
		Reading: backend.Reading{At: now, Used: used},
		Denied:  denied,
		Wait:    time.Duration(wait) * time.Microsecond,
		Reset:   time.Duration(reset) * time.Microsecond,
	}
}

// applyAtStoredPrice treats a lower limit as a smaller part of the bucket that a
// higher one left, so that the higher finds all of its usage again.
func applyAtStoredPrice(b *Bucket, r *backend.Request, now int64, admitted bool) backend.Result {
	shape, part := *r.Shape, *r
	shape.Capacity, shape.Price = int64(math.Ceil(restate(shape.Capacity, shape.Price, b.Price))), b.Price
	cost := restate(r.Cost, r.Shape.Price, b.Price)
	if r.Op == backend.Refund {
		cost += 0.5 // or it could come a token short of a call
	}
	part.Shape, part.Cost = &shape, max(int64(cost), min(r.Cost, 1))
	result := applyToTokens(b, &part, now, admitted)
	result.Used = repriced(result.Used, b, r.Shape)
	return result
}

// spend checks a request and makes whatever charge is due.
func spend(alg algorithm, b *Bucket, r *backend.Request, now, used int64, admitted bool) (denied, charged bool, wait int64) {
	s := r.Shape
	queues, patience := s.Algorithm == backend.LeakyBucket, r.MaxDelay.Microseconds()
	if queues {
		wait = alg.until(b, s, now, 0)
	}
	denied = used+r.Cost > s.Capacity || queues && drainsIn(b, s, now) > patience

	if charged = r.Op == backend.Take && r.Cost > 0 && r.IsCharged(admitted, denied); charged {
		alg.charge(b, s, now, r.Cost, r.Undoes.At)
	}
	if denied {
		wait = alg.until(b, s, now, max(s.Capacity-r.Cost, 0))
		if queues {
			wait = max(wait, alg.until(b, s, now, 0)-patience)
		}
	}
	return denied, charged, wait
}
