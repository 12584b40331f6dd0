package framed

import (
	"time"

	"golang.org/x/net/http2"
)

// This file tells a hang-up from the client's own timeout. Envoy sends the same reset for both, so
// only the time can: a reset is no timeout if it is read before the call's timer can have run out.
//
// When the call was read says nothing of when that timer started. If either end stalls, a call and
// the reset of its timeout arrive together, just as those of a quick hang-up do. But frames keep
// their order, so a call that follows the answer to a ping was made after that ping was sent. A
// connection is therefore pinged while it has calls for which the difference matters.

const (
	// pingsPerTimeout keeps the last ping recent enough to leave most of a call's timeout.
	pingsPerTimeout     = 4
	shortestPingSpacing = 4 * time.Millisecond
	// A call is followed by a few pings, so that a quiet connection soon costs nothing. One whose
	// answer goes unused is followed by more, since hang-ups come in runs.
	pingsAfterCall  = 4
	pingsAfterReset = 256
)

var timingPing = [8]byte{'t', 'i', 'm', 'e'}

// timing is a connection's pings for this purpose, under its lock. One is in flight at a time.
type timing struct {
	// callsMadeAfter is when the last ping that has been answered was sent, or zero.
	callsMadeAfter time.Time

	sentAt    time.Time     // of the ping in flight, or zero
	spacing   time.Duration // 0 unless a ping is in flight or due
	pingsLeft int
}

// hangUpUntil returns the time before which a reset of a new stream cannot be its timeout.
func (c *connection) hangUpUntil(r *request) time.Time {
	if !r.hasTimeout {
		return c.now.Add(longestTimeout)
	}
	// The last quarter is left in doubt, since a client may start its timer a little before it
	// writes the call.
	return c.timing.callsMadeAfter.Add(r.timeout - r.timeout/4)
}

// isEarlyInLongWait reports whether the reset of an unanswered stream, which has just been read,
// is a hang-up by the time since its call was read. That is for a call that a limit holds on a new
// or quiet connection, where no recent ping tells its age.
//
// The reset did not come together with the call, so the timer had not run out then. For it to run
// out within half the timeout, the call would have to have been half a second on its way.
func (c *connection) isEarlyInLongWait(st *stream) bool {
	const (
		leastTimeout = time.Second
		leastGap     = 100 * time.Millisecond
	)
	sinceRead := st.timeout - st.deadline.Sub(c.now)
	return st.timeout >= leastTimeout && sinceRead >= leastGap && sinceRead < st.timeout/2
}

// keepTiming has some more pings sent, for calls with the given timeout.
func (c *connection) keepTiming(timeout time.Duration, pings int) {
	if timeout == 0 {
		return
	}
	t := &c.timing
	t.pingsLeft = max(t.pingsLeft, pings)
	spacing := max(timeout/pingsPerTimeout, shortestPingSpacing)
	if t.spacing > 0 {
		t.spacing = min(t.spacing, spacing)
		return
	}
	t.spacing = spacing
	c.sendTimingPing()
}

// sendTimingPing ends the run of pings instead, if no more are wanted.
func (c *connection) sendTimingPing() {
	t := &c.timing
	if t.pingsLeft == 0 || !c.stage.takesStreams() {
		t.spacing = 0
		return
	}
	t.pingsLeft--
	t.sentAt = time.Now()
	c.writeFrame(http2.FramePing, 0, 0, timingPing[:])
}

// onTimingAck takes the answer to a ping, and sets the time of the next.
func (c *connection) onTimingAck() {
	t := &c.timing
	if t.sentAt.IsZero() {
		return // none was in flight
	}
	t.callsMadeAfter = t.sentAt
	t.sentAt = time.Time{}

	// The timer keeps the connection in memory, so a long timeout must not make it a long one.
	wait := min(t.spacing, stallTimeout) - c.now.Sub(t.callsMadeAfter)
	time.AfterFunc(wait, func() { c.withoutWriting(c.sendTimingPing) })
}
