package decision

import (
	"context"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// maxHold bounds the wait of a call that has no deadline.
const maxHold = time.Hour

// Holding returns the number of calls that have leave to wait.
func (e *Decider) Holding() int64 { return e.holding.Load() }

// ReleaseHeld answers every held call at once, for shutdown: one that has its
// place in a leaky bucket passes, and one waiting for tokens is denied.
func (e *Decider) ReleaseHeld() { close(e.released) }

func (d *Decision) mayWait() bool {
	for i := range d.Lines {
		if limit := d.Lines[i].Limit; limit.Algorithm == backend.LeakyBucket || limit.OnExceeded.Action == config.Delay {
			return !d.Settles
		}
	}
	return false
}

// takeAndHold is take for a call that may queue in a leaky bucket or be delayed.
func (e *Decider) takeAndHold(ctx context.Context, d *Decision, deadline time.Time) error {
	patience := maxHold
	if !deadline.IsZero() {
		patience = min(time.Until(deadline), maxHold)
	}
	defer e.holding.Add(-1)
	if e.holding.Add(1) > int64(e.MaxHeld) {
		e.Overflowed("held_answers")
		patience = 0
	}

	spent := map[int]backend.Result{}
	for {
		left := max(patience-d.Held, 0)
		for i := range d.Requests {
			d.Requests[i].MaxDelay = left
		}
		if err := e.take(d, deadline); err != nil {
			return err
		}
		for i, result := range spent {
			d.results[i] = result
		}
		if !d.Over {
			e.hold(ctx, d, d.turn())
			return nil
		}
		wait, delayed := d.delay()
		if !delayed || wait > left || !e.hold(ctx, d, wait) {
			return nil
		}
		// What was charged or refunded regardless must not be again.
		for i := range d.Requests {
			if r := &d.Requests[i]; r.Always && r.Op == backend.Take || r.Op == backend.Refund {
				r.Op, r.Advisory, spent[i] = backend.Peek, true, d.results[i]
			}
		}
	}
}

// turn returns how long an admitted call must wait for its place in every queue.
func (d *Decision) turn() (wait time.Duration) {
	for i, result := range d.results {
		if !result.Denied && !d.Lines[i].Shadow && d.Requests[i].Op == backend.Take && d.Requests[i].Cost > 0 {
			wait = max(wait, result.Wait)
		}
	}
	return wait
}

// delay returns when to try a denied call again, if every limit that denied it
// is willing to wait that long.
func (d *Decision) delay() (wait time.Duration, ok bool) {
	wait, longest := time.Millisecond, maxHold
	for i, result := range d.results {
		if r := &d.Requests[i]; result.Denied && !r.Advisory {
			if r.Cost > r.Shape.Capacity {
				return 0, false
			}
			wait, longest = max(wait, result.Wait), min(longest, d.Lines[i].Limit.OnExceeded.MaxDelay)
		}
	}
	return wait, d.Held+wait <= longest
}

// hold reports whether the whole wait passed.
func (e *Decider) hold(ctx context.Context, d *Decision, wait time.Duration) bool {
	if wait <= 0 {
		return true
	}
	defer func(start time.Time) { d.Held += e.Clock.Now().Sub(start) }(e.Clock.Now())
	select {
	case <-e.Clock.After(wait):
		return true
	case <-ctx.Done():
	case <-e.released:
	}
	return false
}
