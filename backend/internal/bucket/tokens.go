package bucket

import (
	"math"

	"github.com/tollgate-rls/tollgate/backend"
)

// An algorithm says how a bucket regains tokens. Times are microseconds.
type algorithm interface {
	// start sets up a new bucket.
	start(b *Bucket, s *backend.Shape, now int64)
	// rescale converts the bucket's tokens to the shape's price. If it cannot, as when
	// that would lose usage, it changes nothing and reports false.
	rescale(b *Bucket, s *backend.Shape) bool
	// rewind moves a bucket from a clock that was ahead onto this one, with the same
	// usage, and reports whether it had to.
	rewind(b *Bucket, s *backend.Shape, now int64) bool
	// advance lets time pass and returns the tokens in use. Calling it again with the
	// same time only reads the level.
	advance(b *Bucket, s *backend.Shape, now int64) int64
	// charge adds a request's cost to the earlier charge that it Undoes. If it names none,
	// or that has lapsed, it is a new charge made now.
	charge(b *Bucket, r *backend.Request, now int64)
	// refund gives cost back from the charge that undoes names, or else from the latest.
	refund(b *Bucket, s *backend.Shape, cost int64, undoes backend.Reading)
	// until returns the time until at most level tokens are in use.
	until(b *Bucket, s *backend.Shape, now, level int64) int64
	// horizon returns the reset time to report and how long to keep the bucket.
	horizon(b *Bucket, s *backend.Shape, now int64) (reset, keep int64)
}

var algorithms = [...]algorithm{
	backend.TokenBucket:   tokenBucket{},
	backend.LeakyBucket:   tokenBucket{},
	backend.FixedWindow:   fixedWindow{},
	backend.SlidingWindow: slidingWindow{},
	backend.SlidingLog:    slidingLog{},
	backend.Counter:       fixedWindow{},
}

// expirySlack, in microseconds, keeps rounding from rewriting a bucket that has not changed.
const expirySlack = 1000

// applyToTokens applies a request to a bucket of any algorithm that counts tokens. It
// brings the bucket up to date, does what the request asks, and then settles what to keep.
func applyToTokens(b *Bucket, r *backend.Request, now int64, admitted bool) backend.Result {
	r = heedTombstone(b, r, now)
	s := r.Shape
	alg := algorithms[s.Algorithm]
	before := *b
	exists := b.Expires > now
	priceChanged := exists && b.Price != s.Price
	if exists && CarriesDebt(s.Algorithm) {
		loadDebt(b)
	}

	if !exists || r.Op == backend.Reset {
		*b = Bucket{State: State{Expires: b.Expires}, Dirty: b.Dirty, Tombstone: b.Tombstone}
		alg.start(b, s, now)
		if IsCycle(s) && r.Op != backend.Reset && before.MayCarryOver(now) {
			b.Used = carriedOver(&before, s, now)
		}
	} else if priceChanged {
		rescaled := alg.rescale(b, s)
		if !rescaled {
			return applyAtStoredPrice(b, r, now, admitted)
		}
	}
	b.Price = s.Price
	rewound := alg.rewind(b, s, now)
	used := alg.advance(b, s, now)

	var denied, changed bool
	var wait int64
	switch r.Op {
	case backend.Reset:
		// A reset bucket is full, even if a new one would start with tokens Spent.
		b.Used = 0
		changed = true
	case backend.Refund:
		alg.refund(b, s, WholeCost(r), r.Undoes)
		changed = exists
	default:
		denied, changed, wait = spend(alg, b, r, now, used, admitted)
	}
	changed = changed || rewound

	used = alg.advance(b, s, now)
	reset, keep := alg.horizon(b, s, now)
	result := backend.Result{
		Reading: backend.Reading{At: now, Used: used},
		Denied:  denied,
		Wait:    microseconds(wait),
		Reset:   microseconds(reset),
	}

	if r.Op == backend.Peek {
		*b = before
		return result
	}
	if CarriesDebt(s.Algorithm) {
		storeDebt(b, s)
	}
	// Rescaling rounds, so it is kept only along with a change.
	if priceChanged && !changed {
		*b = before
	}
	// A bucket that has not changed is still written if it must be kept for longer, as when
	// it is new and starts with tokens Spent, or when its limit has become slower.
	outlivesExpiry := keep > 0 && (!exists || now+keep > b.Expires+expirySlack)
	if changed || outlivesExpiry {
		b.Expires = now + keep
		b.Dirty = true
	} else if !exists {
		// Nothing is written, so the next request must still find any cycle that has ended.
		*b = before
	}
	return result
}

// applyAtStoredPrice treats a lower limit as a smaller part of the bucket that a
// higher one left, so that the higher finds all of its usage again. It converts the
// request to the bucket's price, and the result back.
func applyAtStoredPrice(b *Bucket, r *backend.Request, now int64, admitted bool) backend.Result {
	shape := *r.Shape
	shape.Capacity = int64(math.Ceil(restate(r.Shape.Capacity, r.Shape.Price, b.Price)))
	shape.Price = b.Price

	cost := restate(r.Cost, r.Shape.Price, b.Price)
	if r.Op == backend.Refund {
		// A refund rounds to the nearest token, or it could come one short of a call.
		cost += 0.5
	}
	converted := *r
	converted.Shape = &shape
	// What costs anything costs at least one token, at any price.
	converted.Cost = max(int64(cost), min(r.Cost, 1))

	result := applyToTokens(b, &converted, now, admitted)
	result.Used = repriced(result.Used, b, r.Shape)
	return result
}

// spend checks a Take, Probe or Peek, and makes whatever charge is due.
func spend(alg algorithm, b *Bucket, r *backend.Request, now, used int64, admitted bool) (denied, charged bool, wait int64) {
	s := r.Shape
	queues := s.Algorithm == backend.LeakyBucket
	patience := r.MaxDelay.Microseconds()
	if queues {
		// The call's turn comes when what is ahead of it has drained, so this is read
		// before its own charge.
		wait = alg.until(b, s, now, 0)
	}
	denied = used+r.Cost > s.Capacity
	if queues && !denied {
		denied = drainsIn(b, s, now) > patience
	}

	charged = r.Op == backend.Take && r.Cost > 0 && r.IsCharged(admitted, denied)
	if charged {
		alg.charge(b, r, now)
	}

	if denied {
		// This is read after the charge, since an overdraft puts off the next chance. A cost
		// that can never fit is given the time until the bucket is full.
		wait = alg.until(b, s, now, max(s.Capacity-r.Cost, 0))
		if queues {
			// The queue must also have become short enough for the caller to wait in.
			wait = max(wait, alg.until(b, s, now, 0)-patience)
		}
	}
	return denied, charged, wait
}
