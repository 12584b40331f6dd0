package decision

import (
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A dryStore answers as the live store would, by looking at its buckets. It is also the dry
// run's clock, in which a wait takes no time: it answers as if that long had passed.
type dryStore struct {
	live   backend.Store
	start  time.Time
	waited time.Duration

	// trips counts the calls of Take, and first has the requests of the first.
	trips int
	first []backend.Request
}

func (s *dryStore) now() time.Time { return s.start.Add(s.waited) }

func (s *dryStore) skip(wait time.Duration) <-chan time.Time {
	s.waited += wait
	over := make(chan time.Time)
	close(over)
	return over
}

// Take implements backend.Store.
func (s *dryStore) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	s.trips++
	if s.trips == 1 {
		s.first = slices.Clone(requests)
	}
	looks := make([]backend.Request, len(requests))
	for i := range requests {
		looks[i] = lookFor(requests[i])
	}
	if err := s.live.Take(deadline, looks, results); err != nil {
		return err
	}

	// A look charges nothing, so it must itself ask for what the requests before it would have taken.
	ahead := s.tokensAhead(requests, results)
	if ahead != nil {
		for i := range looks {
			looks[i].Cost = min(max(looks[i].Cost+ahead[i], 0), backend.MaxTokens)
		}
		if err := s.live.Take(deadline, looks, results); err != nil {
			return err
		}
	}
	for i := range looks {
		c := Check{Request: &looks[i], Result: &results[i]}
		if ahead != nil && ahead[i] > 0 {
			c.comeAfter(ahead[i])
		}
		c.letPass(s.waited)
		if requests[i].Op == backend.Refund {
			// A queue or a debt can deny even a look for nothing, but never a refund.
			results[i].Denied = false
			results[i].Wait = 0
		}
	}
	return nil
}

// lookFor returns a request that asks what another would be told.
func lookFor(r backend.Request) backend.Request {
	if r.Op == backend.Refund {
		r.Cost = 0
		r.Advisory = true
	}
	r.Op = backend.Peek
	r.Always = false
	// This keeps a denial out of the replica's memory. Estimates are left as calls find them.
	r.Fresh = r.Shape.Algorithm != backend.Estimated && !r.Deferred
	return r
}

// tokensAhead returns, for each request, what the earlier ones would have added to its bucket.
// It returns nil if that is nothing for them all.
func (s *dryStore) tokensAhead(requests []backend.Request, results []backend.Result) (ahead []int64) {
	// An addition is kept with its price, since two limits can have one bucket.
	type addition struct {
		tokens int64
		price  float64
	}
	added := map[string]addition{}
	for i := range requests {
		r := &requests[i]
		// A call holds one place in a bucket, however often it names that.
		if r.Shape.Algorithm == backend.Concurrent {
			continue
		}
		earlier := added[string(r.Key)]
		tokens := earlier.tokens
		if tokens != 0 && earlier.price != r.Shape.Price {
			tokens = int64(min(float64(tokens)*r.Shape.Price/earlier.price, backend.MaxTokens))
		}
		if tokens != 0 && r.Op != backend.Refund && r.Cost < backend.MaxTokens {
			if ahead == nil {
				ahead = make([]int64, len(requests))
			}
			ahead[i] = tokens
		}

		// After a wait the bucket holds more than it says, and a request that fits at all may fit by then.
		hasRoom := !results[i].Denied && results[i].Used+tokens+r.Cost <= r.Shape.Capacity
		fits := hasRoom || (s.waited > 0 && results[i].Wait <= s.waited)
		isGuard := r.Shape.Algorithm == backend.Acceleration
		switch {
		case r.Op == backend.Refund:
			tokens = max(tokens-r.Cost, -results[i].Used)
		case r.Op == backend.Take && (fits || r.Always || (isGuard && !results[i].Denied)):
			tokens = min(tokens+r.Cost, backend.MaxTokens)
		}
		added[string(r.Key)] = addition{tokens: tokens, price: r.Shape.Price}
	}
	return ahead
}

// comeAfter corrects the answer to a look that also asked for the tokens of requests before it.
func (c *Check) comeAfter(tokens int64) {
	result := c.Result
	if c.neverFits() && result.Denied {
		// The call can never pass, so it must not be tried again and again.
		result.Wait = max(result.Wait, time.Duration(c.Request.Shape.Period)*time.Microsecond)
	}
	if c.Request.Shape.Algorithm != backend.LeakyBucket {
		return
	}
	result.Reset += c.drainTime(tokens)
	turn := result.Reset
	tooLate := turn - c.Request.MaxDelay
	switch {
	case result.Denied:
		result.Wait = max(result.Wait, tooLate)
	case tooLate > 0:
		result.Denied = true
		result.Wait = tooLate
	default:
		result.Wait = turn
	}
}

// letPass turns the answer to a look into the one that it would get some time later.
func (c *Check) letPass(waited time.Duration) {
	result := c.Result
	shape := c.Request.Shape
	deniedByPolicy := result.Fallback && c.Request.OnError == backend.FailDeny
	tooLarge := c.neverFits() && shape.Algorithm != backend.Acceleration
	if waited == 0 || deniedByPolicy || tooLarge || shape.Algorithm == backend.Concurrent {
		return
	}
	if result.Denied && result.Wait <= waited {
		result.Denied = false
		result.Surging = false
		if shape.Algorithm == backend.LeakyBucket {
			// Its turn comes when the queue has drained.
			result.Wait = result.Reset
		}
	}
	result.Wait = max(result.Wait-waited, 0)
	result.Reset = max(result.Reset-waited, 0)
}
