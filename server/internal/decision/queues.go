package decision

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A sideQueue is a leaky bucket that a call waits beside, and not in.
//
// A call under several leaky buckets cannot simply take a turn in each. It passes at the
// last of its turns, and by then the calls behind it in the other queues have had theirs,
// so they pass in a bunch.
//
// So it queues only in the bucket that drains fastest. The others are its side queues: it
// waits, with no turn in them, until they are all empty. It then takes all of its buckets
// at once, and keeps the side queues from emptying for as long as it still has to queue.
type sideQueue struct {
	Check
	// chargesDenials is set if the limit has charge: always. That charge waits until the
	// call is given up, or each try would add one.
	chargesDenials bool
	// joined is set once the call is counted among those that wait beside the queue.
	joined bool
}

// queues reports whether the check asks for a turn in a leaky bucket.
func (c *Check) queues() bool {
	takes := c.Request.Op == backend.Take && c.Request.Cost > 0
	return c.Limit.Algorithm == backend.LeakyBucket && takes && !c.Reported
}

// mustQueue reports whether the call cannot pass without that turn.
func (c *Check) mustQueue() bool {
	return c.queues() && !c.Request.Advisory && c.Request.Quota == 0
}

// drainTime returns how long some tokens take to leave a leaky bucket.
func (c *Check) drainTime(tokens int64) time.Duration {
	shape := c.Request.Shape
	microseconds := float64(tokens) * float64(shape.Every) / float64(shape.Gain)
	return time.Duration(min(microseconds, backend.MaxFactor)) * time.Microsecond
}

// tokensDrainedIn is the inverse of drainTime.
func (c *Check) tokensDrainedIn(length time.Duration) int64 {
	shape := c.Request.Shape
	tokens := float64(length.Microseconds()) * float64(shape.Gain) / float64(shape.Every)
	return int64(min(tokens, backend.MaxTokens))
}

// fastestQueue returns the queue that this call's own tokens leave soonest, or nil.
func (d *Decision) fastestQueue() (fastest *Check) {
	for i := range d.buckets {
		c := &d.buckets[i]
		if !c.mustQueue() {
			continue
		}
		if fastest == nil || c.drainTime(c.Request.Cost) < fastest.drainTime(fastest.Request.Cost) {
			fastest = c
		}
	}
	return fastest
}

// findSideQueues returns none for a call with one queue.
func (d *Decision) findSideQueues() (sideQueues []*sideQueue) {
	fastest := d.fastestQueue()
	// An alternative's queue cannot be a side queue, since the call need not pass it. So
	// the call takes its turn there, and even the fastest of the others is a side queue.
	queuesInQuota := slices.ContainsFunc(d.buckets, func(c Check) bool {
		return c.queues() && c.Enforced() && c.Request.Quota != 0
	})
	var seen map[string]bool
	for _, c := range d.buckets {
		if !c.mustQueue() || seen[string(c.Request.Key)] {
			continue
		}
		if !queuesInQuota && c.holdsSameCallsAs(fastest) {
			continue
		}
		if seen == nil {
			seen = map[string]bool{}
		}
		seen[string(c.Request.Key)] = true
		sideQueues = append(sideQueues, &sideQueue{Check: c, chargesDenials: c.Request.Always})
		c.Request.Always = false
	}
	return sideQueues
}

// holdsSameCallsAs reports whether two queues move in step, and so cannot bunch.
func (c *Check) holdsSameCallsAs(other *Check) bool {
	if slices.Equal(c.Request.Key, other.Request.Key) {
		return true
	}
	sameCallers := c.Item == other.Item && c.Holder == other.Holder && c.Limit.Per == nil && other.Limit.Per == nil
	sameCharges := c.Limit.Meter == other.Limit.Meter && c.Limit.Always == other.Limit.Always
	return sameCallers && sameCharges
}

// waitBeside returns how long a call that a side queue has stopped should wait, and the
// longest that it may in all, which is 0 if too many are waiting.
func (decider *Decider) waitBeside(queue *sideQueue, left time.Duration, deadline time.Time) (wait, longest time.Duration) {
	request := queue.Request
	wait = queue.Result.Wait
	// At worst the call waits for a full queue, and then for as many beside it.
	longest = 2 * queue.drainTime(request.Shape.Capacity)
	if queue.joined {
		return wait, longest
	}

	// The call that is in the queue now counts among those whom the limit lets wait.
	room := request.Shape.Capacity - min(queue.Result.Used, request.Cost)
	if wait > left || request.Cost > room {
		return wait, 0
	}
	queue.joined = true
	behindOthers, ok := decider.marks().JoinWaiters(request, room, left-wait, deadline)
	if !ok {
		return wait, 0
	}
	return wait + behindOthers, longest
}

// awaitTurn holds an admitted call, and keeps its side queues from emptying meanwhile. A
// bucket overdraws only by its own size, so a long wait fills them a step at a time.
func (decider *Decider) awaitTurn(ctx context.Context, d *Decision, sideQueues []*sideQueue, turn time.Duration, deadline time.Time) {
	const shortestStep = 10 * time.Millisecond
	step := turn
	for _, queue := range sideQueues {
		step = min(step, max(queue.drainTime(queue.Request.Shape.Capacity), shortestStep))
	}
	for turn > 0 {
		step = min(step, turn)
		for _, queue := range sideQueues {
			decider.overdraw(queue, queue.tokensDrainedIn(step), deadline)
		}
		if !decider.hold(ctx, d, step) {
			return
		}
		turn -= step
	}
}

// chargeSideQueuesForDenial makes the charges that were put off until the call was given up.
func (decider *Decider) chargeSideQueuesForDenial(sideQueues []*sideQueue, deadline time.Time) {
	for _, queue := range sideQueues {
		if queue.chargesDenials {
			decider.overdraw(queue, queue.Request.Cost, deadline)
		}
	}
}

// overdraw adds tokens to a side queue whether or not they fit.
func (decider *Decider) overdraw(queue *sideQueue, tokens int64, deadline time.Time) {
	// A dry run would charge nothing by this, and a long wait has many steps.
	if tokens <= 0 || decider.live != nil {
		return
	}
	request := *queue.Request
	request.Cost = tokens
	request.Always = true
	decider.takeOne(request, deadline)
}
