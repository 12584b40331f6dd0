package decision

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// maxHold bounds the wait of a call that has no deadline.
const maxHold = time.Hour

// lastTry is kept back for the store. A try with no time left would be answered by
// on_store_error, and so could pass a bucket that is empty.
const lastTry = 10 * time.Millisecond

// Holding returns the number of calls that have leave to wait.
func (decider *Decider) Holding() int64 { return decider.room.calls.Load() }

// ReleaseHeld answers every held call at once, for shutdown: one that has its
// turn in a leaky bucket passes, and one waiting for tokens is denied.
func (decider *Decider) ReleaseHeld() { close(decider.released) }

// admit takes the call's tokens, and waits for them if a limit says to.
func (decider *Decider) admit(ctx context.Context, d *Decision, deadline time.Time) error {
	if !d.mayBeHeld() {
		return decider.take(d, deadline)
	}
	patience := maxHold
	if !deadline.IsZero() {
		d.Patience = time.Until(deadline)
	}
	// A dry run brings a patience of its own, and no deadline.
	if !deadline.IsZero() || d.Patience > 0 {
		patience = min(d.Patience, maxHold)
	}
	if decider.Answers.Shadow {
		return decider.takeAsIfHeld(d, patience, deadline)
	}

	holdsForReal := func(c Check) bool { return c.mayHold() && !c.Shadow }
	if !slices.ContainsFunc(d.buckets, holdsForReal) {
		// A limit in shadow holds no call, so it must not use up the room of those that do.
		return decider.takeAndHold(ctx, d, patience, deadline)
	}

	taken, hasRoom := decider.takeSeats(d)
	if hasRoom {
		defer decider.room.leave(taken)
	} else {
		// The call is still decided, but passes only if it need not wait.
		decider.Overflowed("held_answers")
		patience = 0
		d.waitCutShort = true
	}
	return decider.takeAndHold(ctx, d, patience, deadline)
}

// mayBeHeld reports whether a limit of the call queues or delays it.
func (d *Decision) mayBeHeld() bool {
	return !d.bannedOutright && slices.ContainsFunc(d.buckets, Check.mayHold)
}

func (c Check) mayHold() bool {
	holds := c.Limit.Algorithm == backend.LeakyBucket || c.Limit.OnExceeded.Action == config.Delay
	return holds && !c.Reported
}

// takeAndHold tries a call until it passes or is out of patience, and then holds it for its turn.
func (decider *Decider) takeAndHold(ctx context.Context, d *Decision, patience time.Duration, deadline time.Time) error {
	sideQueues := d.findSideQueues()
	if err := decider.tryUntilAdmitted(ctx, d, sideQueues, patience, deadline); err != nil {
		return err
	}
	if d.Over {
		decider.chargeSideQueuesForDenial(sideQueues, deadline)
		return nil
	}
	turn := d.turn()
	decider.chargeShadowDelays(d, patience, deadline)
	decider.awaitTurn(ctx, d, sideQueues, turn, deadline)
	return nil
}

// tryUntilAdmitted holds a denied call and tries it again, for as long as its limits and
// its caller are willing. If it gives up, d.Over is still set.
func (decider *Decider) tryUntilAdmitted(ctx context.Context, d *Decision, sideQueues []*sideQueue, patience time.Duration, deadline time.Time) error {
	take := decider.take
	var waited time.Duration
	var delayed waiter
	defer decider.waiters.leave(&delayed)
	for {
		// The waits that were asked for count even if the clock shows less, so that a clock
		// which stands still cannot make the tries endless.
		waited = max(waited, d.Held)
		left := max(patience-waited, 0)
		d.allowQueuing(left)
		for _, queue := range sideQueues {
			queue.Request.MaxDelay = 0
		}
		if err := take(d, deadline); err != nil {
			return err
		}
		if d.hasSurgeToCount() {
			decider.countSurge(d, deadline)
		}
		if !d.Over {
			return nil
		}

		wait, longest := decider.delay(d, sideQueues, left, deadline)
		waited += wait
		missesDeadline := wait > left-min(lastTry, patience/4)
		if missesDeadline || waited > longest {
			return nil
		}
		// Side queues count their own waiters.
		slack := min(longest-waited, left-wait)
		if len(sideQueues) == 0 && !decider.canPassInTime(d, &delayed, slack) {
			return nil
		}
		if !decider.hold(ctx, d, wait) {
			// The caller has gone, or the server is stopping.
			d.waitCutShort = true
			return nil
		}
		// The results that the next try keeps must not still count the time just waited.
		for _, c := range d.buckets {
			c.Result.Wait = max(c.Result.Wait-wait, 0)
		}
		take = decider.takeAgain
	}
}

// allowQueuing says how far off the call's turn in a leaky bucket may be.
func (d *Decision) allowQueuing(longest time.Duration) {
	for _, c := range d.buckets {
		c.Request.MaxDelay = longest
	}
}

// takeAgain is take for a later try. What the denied first try charged or refunded stands,
// and is not done a second time.
func (decider *Decider) takeAgain(d *Decision, deadline time.Time) error {
	for _, c := range d.buckets {
		if !c.landsWhenCallIsDenied() {
			continue
		}
		// The bucket sits this try out, and then gets its first answer back.
		request := *c.Request
		result := *c.Result
		defer func() {
			*c.Request = request
			*c.Result = result
		}()
		c.Request.Op = backend.Peek
		if c.stopsCall() && c.Request.Quota != 0 {
			// It asks for more than fits, or its alternative would seem to have room.
			c.Request.Cost = backend.MaxTokens
		} else {
			c.Request.Advisory = true
		}
	}
	return decider.take(d, deadline)
}

// landsWhenCallIsDenied reports whether a request changes its bucket whatever the call's fate.
func (c *Check) landsWhenCallIsDenied() bool {
	if c.Request.Op == backend.Take {
		return c.Request.IsCharged(false, c.Result.Denied)
	}
	return c.Request.Op == backend.Refund
}

// turn returns how long an admitted call must wait for its turn in every queue.
func (d *Decision) turn() (wait time.Duration) {
	// A queue that only flags or degrades gives way to any that denies, whose calls it would bunch.
	enforced := slices.ContainsFunc(d.buckets, func(c Check) bool { return c.queues() && c.Enforced() })
	for _, c := range d.buckets {
		hasTurn := c.queues() && !c.Result.Denied && !c.Shadow && !c.isSpared()
		if hasTurn && c.Enforced() == enforced {
			wait = max(wait, c.Result.Wait)
		}
	}
	return wait
}

// delay returns when to try a denied call again, and the longest that every limit
// that denied it is willing to wait in all.
func (decider *Decider) delay(d *Decision, sideQueues []*sideQueue, left time.Duration, deadline time.Time) (wait, longest time.Duration) {
	const shortestWait = time.Millisecond
	wait = shortestWait
	longest = maxHold
	for _, c := range d.obstacles() {
		if c.neverFits() {
			return wait, 0
		}
		isSideQueue := slices.ContainsFunc(sideQueues, func(queue *sideQueue) bool { return queue.line == c.line })
		if !isSideQueue {
			// A limit that does not delay has a MaxDelay of 0.
			wait = max(wait, c.Result.Wait)
			longest = min(longest, c.Limit.OnExceeded.MaxDelay)
		}
	}
	// Side queues come last, so that a call which will not wait does not join their waiters.
	for _, queue := range sideQueues {
		if queue.Result.Denied && longest > 0 {
			queueWait, queueLongest := decider.waitBeside(queue, left, deadline)
			wait = max(wait, queueWait)
			longest = min(longest, max(queueLongest, queue.Limit.OnExceeded.MaxDelay))
		}
	}
	return wait, longest
}

// hold reports whether the whole wait passed.
func (decider *Decider) hold(ctx context.Context, d *Decision, wait time.Duration) (passed bool) {
	if wait <= 0 {
		return true
	}
	if d.isDry && d.awaitsPlace() {
		// Nothing tells when a request in flight will end.
		d.isHeldForPlace = true
		return false
	}
	d.shed()
	start := decider.Clock.Now()
	select {
	case <-decider.Clock.After(wait):
		passed = true
	case <-ctx.Done():
	case <-decider.released:
	}
	d.Held += decider.Clock.Now().Sub(start)
	return passed
}
