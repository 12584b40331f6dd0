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
func (decider *Decider) Holding() int64 { return decider.holding.Load() }

// ReleaseHeld answers every held call at once, for shutdown: one that has its
// place in a leaky bucket passes, and one waiting for tokens is denied.
func (decider *Decider) ReleaseHeld() { close(decider.released) }

// admit takes the call's tokens, and waits for them if a limit says to.
func (decider *Decider) admit(ctx context.Context, d *Decision, deadline time.Time) error {
	if !d.mayWait() {
		return decider.take(d, deadline)
	}
	patience := maxHold
	if !deadline.IsZero() {
		patience = min(time.Until(deadline), maxHold)
	}
	if decider.Answers.Shadow {
		return decider.takeAsIfHeld(d, patience, deadline)
	}
	defer decider.holding.Add(-1)
	if decider.holding.Add(1) > int64(decider.MaxHeld) {
		decider.Overflowed("held_answers")
		patience = 0
	}
	return decider.takeAndHold(ctx, d, patience, deadline)
}

func (d *Decision) mayWait() bool {
	return !d.onlyBans && slices.ContainsFunc(d.buckets, Check.mayWait)
}

func (c Check) mayWait() bool {
	return c.Limit.Algorithm == backend.LeakyBucket || c.Limit.OnExceeded.Action == config.Delay
}

// takeAndHold tries a call until it passes or is out of patience, and then holds it for its turn.
func (decider *Decider) takeAndHold(ctx context.Context, d *Decision, patience time.Duration, deadline time.Time) error {
	turnstiles := d.findTurnstiles()
	// A clock that stands still must not make the tries endless.
	for take, waited := decider.take, time.Duration(0); ; take = decider.takeAgain {
		waited = max(waited, d.Held)
		left := max(patience-waited, 0)
		d.allowQueuing(left)
		for _, t := range turnstiles {
			t.Request.MaxDelay = 0
		}
		if err := take(d, deadline); err != nil {
			return err
		}
		if !d.Over {
			break
		}
		wait, longest := decider.delay(d, turnstiles, left, deadline)
		if waited += wait; wait > left-min(lastTry, patience/4) || waited > longest || !decider.hold(ctx, d, wait) {
			decider.closeTurnstiles(d, turnstiles, 0, deadline)
			return nil
		}
		for _, c := range d.buckets {
			c.Result.Wait = max(c.Result.Wait-wait, 0)
		}
	}
	turn := d.turn()
	decider.chargeShadowDelays(d, patience, deadline)
	decider.awaitTurn(ctx, d, turnstiles, turn, deadline)
	return nil
}

func (d *Decision) allowQueuing(longest time.Duration) {
	for _, c := range d.buckets {
		c.Request.MaxDelay = longest
	}
}

// takeAgain is take for a later try. What the first charged or refunded regardless stands.
func (decider *Decider) takeAgain(d *Decision, deadline time.Time) error {
	for _, c := range d.buckets {
		if r := c.Request; c.isGuard() {
			r.Op, r.Cost = backend.Peek, 0 // it has counted the call, and may still refuse it
		} else if r.Op == backend.Take && r.IsCharged(false, c.Result.Denied) || r.Op == backend.Refund {
			request, result := *r, *c.Result
			defer func() { *r, *c.Result = request, result }()
			r.Op, r.Advisory = backend.Peek, true
		}
	}
	return decider.take(d, deadline)
}

// turn returns how long an admitted call must wait for its place in every queue.
// One that only flags or degrades gives way to any that denies, whose calls it would bunch.
func (d *Decision) turn() (wait time.Duration) {
	enforced := slices.ContainsFunc(d.buckets, func(c Check) bool { return c.queues() && c.Enforced() })
	for _, c := range d.buckets {
		if c.queues() && !c.Result.Denied && !c.Shadow && c.Enforced() == enforced {
			wait = max(wait, c.Result.Wait)
		}
	}
	return wait
}

// delay returns when to try a denied call again, and the longest that every limit
// that denied it is willing to wait in all.
func (decider *Decider) delay(d *Decision, turnstiles []*turnstile, left time.Duration, deadline time.Time) (wait, longest time.Duration) {
	wait, longest = time.Millisecond, maxHold
	for _, c := range d.buckets {
		switch {
		case !c.Result.Denied || c.Request.Advisory:
		case c.neverFits():
			return wait, 0
		case !slices.ContainsFunc(turnstiles, func(t *turnstile) bool { return t.line == c.line }):
			wait, longest = max(wait, c.Result.Wait), min(longest, c.Limit.OnExceeded.MaxDelay)
		}
	}
	for _, t := range turnstiles {
		if t.Result.Denied && longest > 0 {
			until, most := decider.awaitTurnstile(t, left, deadline)
			wait, longest = max(wait, until), min(longest, max(most, t.Limit.OnExceeded.MaxDelay))
		}
	}
	return wait, longest
}

// hold reports whether the whole wait passed.
func (decider *Decider) hold(ctx context.Context, d *Decision, wait time.Duration) bool {
	if wait <= 0 {
		return true
	}
	defer func(start time.Time) { d.Held += decider.Clock.Now().Sub(start) }(decider.Clock.Now())
	select {
	case <-decider.Clock.After(wait):
		return true
	case <-ctx.Done():
	case <-decider.released:
	}
	return false
}
