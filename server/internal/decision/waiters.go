package decision

import (
	"cmp"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A store tells each delayed call when its bucket will have room for it, as if no other were
// waiting. So any number of calls would wait for the same tokens, and all but a few in vain.
// Each replica therefore counts the calls that it delays, and holds no more than can pass in time.

// waiters counts the delayed calls of each bucket. The zero value has none.
type waiters struct {
	mu       sync.Mutex
	byBucket map[string]backlog
}

// A backlog is the calls that wait for one bucket. Their tokens could overflow an integer.
type backlog struct {
	calls  int
	tokens float64
}

// A waiter is one call's part of a backlog. The zero value is part of none.
type waiter struct {
	bucket string
	tokens float64
}

// join makes w one of a bucket's waiters, unless those before it need more than spare tokens.
func (ws *waiters) join(w *waiter, request *backend.Request, spare float64) (joined bool) {
	if w.bucket == string(request.Key) {
		return true
	}
	ws.leave(w)

	ws.mu.Lock()
	defer ws.mu.Unlock()
	ahead := ws.byBucket[string(request.Key)]
	tokens := float64(request.Cost)
	// Delayed calls are not served in order, so a heavier one does not keep this one waiting
	// for all of its weight.
	if min(ahead.tokens, float64(ahead.calls)*tokens) > spare {
		return false
	}
	if ws.byBucket == nil {
		ws.byBucket = map[string]backlog{}
	}
	*w = waiter{bucket: string(request.Key), tokens: tokens}
	ws.byBucket[w.bucket] = backlog{calls: ahead.calls + 1, tokens: ahead.tokens + tokens}
	return true
}

func (ws *waiters) leave(w *waiter) {
	if w.bucket == "" {
		return
	}
	ws.mu.Lock()
	defer ws.mu.Unlock()
	left := ws.byBucket[w.bucket]
	left.calls--
	left.tokens = max(left.tokens-w.tokens, 0)
	if left.calls == 0 {
		delete(ws.byBucket, w.bucket)
	} else {
		ws.byBucket[w.bucket] = left
	}
	*w = waiter{}
}

// copyFrom gives a dry run's waiters the backlog that real calls have made in one bucket.
func (ws *waiters) copyFrom(other *waiters, bucket string) {
	other.mu.Lock()
	defer other.mu.Unlock()
	ws.byBucket = map[string]backlog{bucket: other.byBucket[bucket]}
}

// canPassInTime reports whether a denied call has hope of passing behind those that wait already,
// and if so counts it among them. slack is how long it could wait beyond its next try.
func (decider *Decider) canPassInTime(d *Decision, w *waiter, slack time.Duration) bool {
	obstacles := d.obstacles()
	if len(obstacles) == 0 {
		return true
	}
	// It counts only in the bucket that keeps it longest, since it takes nothing from the others meanwhile.
	slowest := slices.MaxFunc(obstacles, func(a, b Check) int { return cmp.Compare(a.Result.Wait, b.Result.Wait) })
	if d.hasAlternativeTo(&slowest) {
		return true
	}
	if decider.live != nil {
		decider.waiters.copyFrom(&decider.live.waiters, string(slowest.Request.Key))
	}
	return decider.waiters.join(w, slowest.Request, slowest.mostSpareWithin(slack))
}

// hasAlternativeTo reports whether the call might pass by another quota than a check's.
func (d *Decision) hasAlternativeTo(c *Check) bool {
	isOther := func(other Check) bool { return other.Request.Quota != 0 && other.Request.Quota != c.Request.Quota }
	return c.Request.Quota != 0 && slices.ContainsFunc(d.buckets, isOther)
}

// mostSpareWithin returns the most tokens that a bucket can give to other calls, from now until
// some time after it has room for this one. It errs high, since too low a figure is a wrong denial.
func (c *Check) mostSpareWithin(slack time.Duration) float64 {
	shape := c.Request.Shape
	micros := float64(slack.Microseconds())
	cost := float64(c.Request.Cost)
	switch shape.Algorithm {
	case backend.TokenBucket, backend.LeakyBucket:
		if shape.Stepped {
			// A whole period's tokens come at the moment that this call fits.
			micros += float64(shape.Period)
		}
		return micros * float64(shape.Gain) / float64(shape.Every)
	case backend.FixedWindow, backend.Counter, backend.SlidingWindow, backend.SlidingLog, backend.Estimated:
		windows := 1 + math.Ceil(micros/float64(shape.Period))
		return windows*float64(shape.Capacity) - cost
	default:
		// A place may be freed at any moment, and a guard lets all go at once.
		return math.Inf(1)
	}
}
