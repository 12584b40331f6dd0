package ruletest

import (
	"iter"
	"slices"
	"sync/atomic"
	"time"
)

// A Clock moves only when a test waits, or when every call in progress is held.
// Calls run one at a time, so a timeline always gives the same answers.
type Clock struct {
	now atomic.Int64 // in nanoseconds; the service's background work reads it too
	// park suspends the running call until an instant.
	park func(until time.Time) bool
}

// Now returns the virtual time.
func (c *Clock) Now() time.Time { return time.Unix(0, c.now.Load()) }

// After returns once the time has passed. Only a call in progress may use it.
func (c *Clock) After(d time.Duration) <-chan time.Time {
	c.park(c.Now().Add(d))
	passed := make(chan time.Time, 1)
	passed <- c.Now()
	return passed
}

func (c *Clock) set(t time.Time) { c.now.Store(t.UnixNano()) }

// A heldCall is a coroutine that is waiting in After.
type heldCall struct {
	until  time.Time
	resume func() (until time.Time, held bool)
	park   func(time.Time) bool
}

// together starts some calls at this instant, in order, and returns when all have ended.
func (c *Clock) together(calls int, call func(i int)) {
	var held []*heldCall // the soonest first, and among equals the first to be held
	run := func(h *heldCall) {
		c.park = h.park
		var again bool
		if h.until, again = h.resume(); again {
			at, _ := slices.BinarySearchFunc(held, h.until.Add(1), func(h *heldCall, t time.Time) int { return h.until.Compare(t) })
			held = slices.Insert(held, at, h)
		}
	}
	for i := range calls {
		h := new(heldCall)
		h.resume, _ = iter.Pull(func(yield func(time.Time) bool) {
			h.park, c.park = yield, yield
			call(i)
		})
		run(h)
	}
	for len(held) > 0 {
		next := held[0]
		held = held[1:]
		c.set(next.until)
		run(next)
	}
}

// inTurn starts each call once the one before has ended.
func (c *Clock) inTurn(calls int, call func(i int)) {
	c.together(1, func(int) {
		for i := range calls {
			call(i)
		}
	})
}
