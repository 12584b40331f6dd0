package ruletest

import (
	"iter"
	"slices"
	"sync/atomic"
	"time"
)

// A virtualClock moves only when a test waits, or when every call in progress is held.
//
// Each call runs as a coroutine. When a limit delays it, the replica calls after, which
// suspends the call and lets the next one start. Once none can go on, the clock jumps to the
// end of the soonest wait, and resumes that call. Only one call runs at any moment, so a
// timeline always gives the same answers.
type virtualClock struct {
	// unixNanos is atomic because the replica's background work reads the time too.
	unixNanos atomic.Int64
	// suspend belongs to the call that is running, and stops it until an instant.
	suspend func(until time.Time) bool
}

func (c *virtualClock) now() time.Time { return time.Unix(0, c.unixNanos.Load()) }

func (c *virtualClock) set(t time.Time) { c.unixNanos.Store(t.UnixNano()) }

// after stands in for time.After, but does the waiting itself, and returns a channel that
// is ready. Only a call that together or inTurn has started may use it.
func (c *virtualClock) after(d time.Duration) <-chan time.Time {
	c.suspend(c.now().Add(d))
	passed := make(chan time.Time, 1)
	passed <- c.now()
	return passed
}

// A coroutine is one call in progress.
type coroutine struct {
	// resume runs the call until it ends or is held, and says until when.
	resume func() (until time.Time, isHeld bool)
	// suspend is called from within the call, and makes resume return.
	suspend func(until time.Time) bool
	// heldUntil is when its present wait ends.
	heldUntil time.Time
}

// together starts some calls at this instant, in order, and returns when all have ended.
func (c *virtualClock) together(calls int, call func(i int)) {
	var held []*coroutine // the soonest first, and among equals the first to be held
	run := func(co *coroutine) {
		c.suspend = co.suspend
		until, isHeld := co.resume()
		if isHeld {
			co.heldUntil = until
			held = insertByTime(held, co)
		}
	}

	for i := range calls {
		run(c.newCoroutine(func() { call(i) }))
	}
	for len(held) > 0 {
		soonest := held[0]
		held = held[1:]
		c.set(soonest.heldUntil)
		run(soonest)
	}
}

// inTurn starts each call once the one before has ended.
func (c *virtualClock) inTurn(calls int, call func(i int)) {
	c.together(1, func(int) {
		for i := range calls {
			call(i)
		}
	})
}

// newCoroutine returns a call that starts when it is first resumed.
func (c *virtualClock) newCoroutine(call func()) *coroutine {
	co := new(coroutine)
	// Every coroutine is run to its end, so none needs the function that stops it early.
	co.resume, _ = iter.Pull(func(yield func(time.Time) bool) {
		// There is no yield before the first run, so this once the clock is given it from here.
		co.suspend = yield
		c.suspend = yield
		call()
	})
	return co
}

// insertByTime puts a call behind all those whose waits end no later than its own.
func insertByTime(held []*coroutine, co *coroutine) []*coroutine {
	justAfter := co.heldUntil.Add(time.Nanosecond)
	index, _ := slices.BinarySearchFunc(held, justAfter, func(other *coroutine, t time.Time) int {
		return other.heldUntil.Compare(t)
	})
	return slices.Insert(held, index, co)
}
