package framed

import (
	"math/rand/v2"
	"time"

	"golang.org/x/net/http2"
)

const (
	lookInterval = time.Second
	// A client that has been silent this long is pinged, and has pingTimeout to answer.
	idleTimeout, pingTimeout = 2 * time.Hour, 20 * time.Second
	// drainTimeout is how long a client has to acknowledge the first GOAWAY.
	drainTimeout = 5 * time.Second
	// lingerTimeout is how long it has to hang up after this end has.
	lingerTimeout = time.Second
)

var drainPing, idlePing = [8]byte{'d', 'r', 'a', 'i', 'n'}, [8]byte{'i', 'd', 'l', 'e'}

// watch does all that a connection does by the clock, until it is gone.
func (c *connection) watch(gone <-chan struct{}) {
	look, draining, silence := time.NewTicker(lookInterval), c.server.draining.Done(), time.Duration(0)
	defer look.Stop()
	var old, overdue, unacknowledged <-chan time.Time
	if age := c.server.MaxAge; age > 0 {
		// Connections that were made together should not all leave together.
		old = time.After(time.Duration(float64(age) * (0.9 + 0.2*rand.Float64())))
	}
	for {
		// A write can block, and this goroutine must be free to close the socket.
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
			c.apart(c.warn)
		case <-draining:
			draining, unacknowledged = nil, time.After(drainTimeout)
			c.apart(c.warn)
		case <-unacknowledged:
			c.apart(c.leave)
		case now := <-look.C:
			if silence += lookInterval; c.heard.Swap(false) {
				silence = 0
			}
			c.look(now, silence)
		}
	}
}

// apart changes the connection, and leaves the write to another goroutine.
func (c *connection) apart(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if change(); len(c.unwritten) > 0 {
		go c.lockAndFlush()
	}
}

func (c *connection) look(now time.Time, silence time.Duration) {
	if silence > idleTimeout+pingTimeout {
		_ = c.socket.Close()
	}
	c.apart(func() {
		if silence == idleTimeout {
			c.writeFrame(http2.FramePing, 0, 0, idlePing[:])
		}
		for _, st := range c.streams {
			if st.awaitsClient() && now.Sub(st.movedAt) > stallTimeout || !st.deadline.IsZero() && now.After(st.deadline) {
				c.reset(st.id, http2.ErrCodeCancel)
			}
		}
	})
}

// awaitsClient reports whether the client owes the stream a request, or room for an answer.
func (st *stream) awaitsClient() bool {
	if st.other != nil {
		// These may stay open for ever, but not with a token for large calls.
		return st.large == admitted
	}
	return !st.received && st.large != queued || st.place != nil
}

// warn asks the client to open no more streams. It may have some on the way, so those
// are taken until it has answered a ping.
func (c *connection) warn() {
	if c.stage == serving {
		c.stage = warned
		c.writeGoAway(maxWindow, http2.ErrCodeNo)
		c.writeFrame(http2.FramePing, 0, 0, drainPing[:])
	}
}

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
