package framed

import (
	"math/rand/v2"
	"time"

	"golang.org/x/net/http2"
)

const (
	// lookInterval is how often streams are checked, and so how late one may be found overdue.
	lookInterval = time.Second
	// A client that has been silent for idleTimeout is pinged, and has pingTimeout to answer.
	idleTimeout = 2 * time.Hour
	pingTimeout = 20 * time.Second
	// drainTimeout is how long a client has to acknowledge the first GOAWAY.
	drainTimeout = 5 * time.Second
	// lingerTimeout is how long it has to hang up after this end has.
	lingerTimeout = time.Second
)

// A ping's answer repeats its payload, which tells these two and timingPing apart.
var (
	drainPing = [8]byte{'d', 'r', 'a', 'i', 'n'}
	idlePing  = [8]byte{'i', 'd', 'l', 'e'}
)

// watch does all that a connection does by the clock, until it is gone.
//
// It never writes to the socket. A write can block, and closing the socket, which is how the
// reader and any writer are made to give up, is this goroutine's job.
func (c *connection) watch(gone <-chan struct{}) {
	ticker := time.NewTicker(lookInterval)
	defer ticker.Stop()

	// Each of these is nil, and so never ready, unless it is being waited for.
	var (
		old            <-chan time.Time // the connection has reached its age
		overdue        <-chan time.Time // and then used up its grace
		unacknowledged <-chan time.Time // the client has had its time to answer the first GOAWAY
	)
	if c.server.MaxAge > 0 {
		old = time.After(withJitter(c.server.MaxAge))
	}
	draining := c.server.draining.Done()
	var silence time.Duration

	for {
		select {
		case <-gone:
			return
		case <-c.server.alive.Done():
			_ = c.socket.Close()
			return
		case <-overdue:
			_ = c.socket.Close()
		case <-old:
			if c.server.AgeGrace > 0 {
				overdue = time.After(c.server.AgeGrace)
			}
			unacknowledged = time.After(drainTimeout)
			c.withoutWriting(c.warn)
		case <-draining:
			draining = nil // or it would be ready for ever
			unacknowledged = time.After(drainTimeout)
			c.withoutWriting(c.warn)
		case <-unacknowledged:
			c.withoutWriting(c.leave)
		case now := <-ticker.C:
			silence += lookInterval
			heard := c.heard.Swap(false)
			if heard {
				silence = 0
			}
			c.look(now, silence)
		}
	}
}

// withJitter moves an age by up to a tenth either way, so that connections that were made
// together do not all leave together.
func withJitter(age time.Duration) time.Duration {
	const least, spread = 0.9, 0.2
	return time.Duration(float64(age) * (least + spread*rand.Float64()))
}

// withoutWriting changes the connection under its lock, and leaves the write to another goroutine.
func (c *connection) withoutWriting(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
	if len(c.unwritten) > 0 {
		go c.lockAndFlush()
	}
}

// look deals with a silent client, and with streams and receipts that have run out of time.
func (c *connection) look(now time.Time, silence time.Duration) {
	if silence > idleTimeout+pingTimeout {
		_ = c.socket.Close()
	}
	c.withoutWriting(func() {
		// Silence is counted in whole intervals, so it passes through this value exactly once.
		if silence == idleTimeout {
			c.writeFrame(http2.FramePing, 0, 0, idlePing[:])
		}
		c.sent.forgetOld(now)
		for _, st := range c.streams {
			stalled := st.awaitsClient() && now.Sub(st.movedAt) > stallTimeout
			expired := !st.deadline.IsZero() && now.After(st.deadline)
			if stalled || expired {
				c.reset(st.id, http2.ErrCodeCancel)
			}
		}
	})
}

// awaitsClient reports whether the client owes the stream a request, or room for an answer.
func (st *stream) awaitsClient() bool {
	if st.other != nil {
		// These may stay open for ever, but not while they have a turn for large calls.
		return st.large == started || st.large == admitted
	}
	// A call that is queued is waiting for this end.
	owesRequest := !st.received && st.large != queued
	return owesRequest || st.isBlocked()
}

// warn asks the client to open no more streams. It may have some on the way, so those
// are taken until it has answered a ping.
func (c *connection) warn() {
	if c.stage == serving {
		c.stage = warned
		c.writeGoAway(maxStreamID, http2.ErrCodeNo)
		c.writeFrame(http2.FramePing, 0, 0, drainPing[:])
	}
}

// leave names the last stream that will be served. flush closes the connection when those have ended.
func (c *connection) leave() {
	if c.stage == warned {
		c.stage = leaving
		c.writeGoAway(c.lastStream, http2.ErrCodeNo)
	}
}

// closeWrite tells the client that nothing more will come, and gives it a moment to hang up.
func (c *connection) closeWrite() {
	_ = c.socket.SetDeadline(time.Now().Add(lingerTimeout))
	if socket, ok := c.socket.(interface{ CloseWrite() error }); ok {
		_ = socket.CloseWrite()
	}
}
