package decision

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A call under several leaky buckets cannot simply take a place in each. It passes
// at the last of its turns, and by then calls behind it in the other queues have had
// theirs, so they pass in a bunch.
//
// So it queues only in the bucket that drains fastest. The others are turnstiles: it
// waits beside them, with no place, until they are all clear. It then takes all of its
// buckets at once, and keeps the turnstiles shut for as long as it still has to queue.

// A turnstile is such a bucket.
type turnstile struct {
	Check
	always bool // its limit charges denied calls, which waits for the last try
	// ticketed is set once the call is counted among those waiting beside it.
	ticketed bool
}

func (c *Check) queues() bool {
	return c.Limit.Algorithm == backend.LeakyBucket && c.Request.Op == backend.Take && c.Request.Cost > 0
}

// drainTime returns how long some tokens take to leave a leaky bucket.
func (c *Check) drainTime(tokens int64) time.Duration {
	shape := c.Request.Shape
	return time.Duration(min(float64(tokens)*float64(shape.Every)/float64(shape.Gain), backend.MaxFactor)) * time.Microsecond
}

// findTurnstiles returns none for a call with one queue.
func (d *Decision) findTurnstiles() (turnstiles []*turnstile) {
	binds := func(c *Check) bool { return c.queues() && !c.Request.Advisory && c.Request.Quota == 0 }
	var fastest *Check
	for i := range d.buckets {
		if c := &d.buckets[i]; binds(c) && (fastest == nil || c.drainTime(c.Request.Cost) < fastest.drainTime(fastest.Request.Cost)) {
			fastest = c
		}
	}
	// A quota's queue cannot be a turnstile, since the call need not pass it.
	inQuota := slices.ContainsFunc(d.buckets, func(c Check) bool { return c.queues() && c.Enforced() && c.Request.Quota != 0 })
	var seen map[string]bool
	for _, c := range d.buckets {
		if !binds(&c) || !inQuota && c.holdsSameCallsAs(fastest) || seen[string(c.Request.Key)] {
			continue
		}
		if seen == nil {
			seen = map[string]bool{}
		}
		seen[string(c.Request.Key)] = true
		turnstiles = append(turnstiles, &turnstile{Check: c, always: c.Request.Always})
		c.Request.Always = false
	}
	return turnstiles
}

// holdsSameCallsAs reports whether two queues move in step, and so cannot bunch.
func (c *Check) holdsSameCallsAs(other *Check) bool {
	return slices.Equal(c.Request.Key, other.Request.Key) ||
		c.Item == other.Item && c.Holder == other.Holder && c.Limit.Meter == other.Limit.Meter &&
			c.Limit.Always == other.Limit.Always && c.Limit.Per == nil && other.Limit.Per == nil
}

// awaitTurnstile returns how long a call that the turnstile has stopped should wait,
// and the longest that it may in all, which is 0 if the queue is full.
func (decider *Decider) awaitTurnstile(t *turnstile, left time.Duration, deadline time.Time) (wait, longest time.Duration) {
	wait, longest = t.Result.Wait, 2*t.drainTime(t.Request.Shape.Capacity)
	if t.ticketed {
		return wait, longest
	}
	// A second bucket of the same shape keeps count of the places, and their order.
	places := *t.Request.Shape
	places.Capacity -= min(t.Result.Used, t.Request.Cost)
	ticket := backend.Request{
		Key: append(slices.Clip(t.Request.Key), "!waiting"...), Shape: &places, Cost: t.Request.Cost, MaxDelay: left - wait, OnError: t.Request.OnError,
	}
	if wait > left || ticket.Cost > places.Capacity {
		return wait, 0
	}
	place, ok := decider.takeOne(ticket, deadline)
	if t.ticketed = true; !ok || place.Denied {
		return wait, 0
	}
	return wait + place.Wait, longest
}

// awaitTurn holds an admitted call, and keeps its turnstiles shut meanwhile. A bucket
// overdraws only by its own size, so a long wait shuts them a spell at a time.
func (decider *Decider) awaitTurn(ctx context.Context, d *Decision, turnstiles []*turnstile, turn time.Duration, deadline time.Time) {
	const shortestSpell = 10 * time.Millisecond
	spell := turn
	for _, t := range turnstiles {
		spell = min(spell, max(t.drainTime(t.Request.Shape.Capacity), shortestSpell))
	}
	for ; turn > 0; turn -= spell {
		spell = min(spell, turn)
		if decider.closeTurnstiles(d, turnstiles, spell, deadline); !decider.hold(ctx, d, spell) {
			return
		}
	}
}

// closeTurnstiles charges them for what the call's own tries did not.
func (decider *Decider) closeTurnstiles(d *Decision, turnstiles []*turnstile, turn time.Duration, deadline time.Time) {
	for _, t := range turnstiles {
		r, shape := *t.Request, t.Request.Shape
		if r.Always = true; !d.Over {
			r.Cost = int64(min(float64(turn.Microseconds())*float64(shape.Gain)/float64(shape.Every), backend.MaxTokens))
		}
		if r.Cost > 0 && (!d.Over || t.always) {
			decider.takeOne(r, deadline)
		}
	}
}
