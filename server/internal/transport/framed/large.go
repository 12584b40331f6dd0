package framed

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/net/http2"

	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// This file lets large requests in through the server's Gate, and answers the calls that meet a bound.

// ErrFull is given to Options.Refuse for a call that its connection has no room for.
var ErrFull = errors.New("too many calls are in flight on this connection")

// largeness says how far a stream is through the Gate.
type largeness uint8

const (
	small    largeness = iota
	started            // it has room for its first window
	queued             // it waits for room for the rest
	admitted           // it has that
)

// passGate takes the next step through the Gate that a half-sent request needs, if any.
func (c *connection) passGate(st *stream) error {
	size := st.expectedSize()
	if st.large == small && size > wire.SmallCallSize {
		if st.Turn == nil {
			st.Turn = c.server.Gate.NewTurn()
		}
		if err := st.Turn.Start(size); err != nil {
			return c.turnAway(st, err)
		}
		// From here on its body is the Gate's to count.
		st.hold(st.headerSize - st.held)
		st.large = started
		if st.other == nil {
			st.growBody(min(prefixSize+size, wire.FirstWindow))
		}
	}
	if st.large == started && st.needsWiderWindow() {
		st.large = queued
		go c.admitRest(st.contextLocked(), st, size)
	}
	return nil
}

// expectedSize returns the most that a half-sent request is taken to need, or 0 if it is too soon to say.
func (st *stream) expectedSize() int {
	if st.other == nil {
		if len(st.body) < prefixSize {
			return 0
		}
		return declaredSize(st.body)
	}
	// The other handler's stream may have any number of messages, so its size cannot be known.
	const smallStream = 2 * wire.SmallCallSize
	if wire.FirstWindow-st.window <= smallStream {
		return 0
	}
	return wire.MaxCallSize
}

func (st *stream) needsWiderWindow() bool {
	if st.other != nil {
		return st.window < maxFrameSize
	}
	return prefixSize+declaredSize(st.body) > wire.FirstWindow
}

// growBody makes room for a body of some size at once, where appending would copy it many times.
func (st *stream) growBody(size int) {
	st.body = slices.Grow(st.body, max(size-len(st.body), 0))
}

// admitRest lets the client send the rest of a large request, when its turn comes. It takes the
// lock itself.
func (c *connection) admitRest(ctx context.Context, st *stream, size int) {
	err := st.Turn.AwaitRest(ctx, size)
	c.mu.Lock()
	defer c.mu.Unlock()
	if st.closed || st.received || st.refusal != nil {
		return // it has no more to send, or none that is wanted
	}
	st.movedAt = time.Now() // the wait was not the client's doing
	if err == nil {
		st.large = admitted
		if st.other == nil {
			st.growBody(prefixSize + size)
		}
		c.widenWindow(st, wire.MaxCallSize)
	} else {
		err = c.turnAway(st, err)
	}
	if err != nil {
		c.reset(st.id, http2.ErrCodeRefusedStream)
	}
	c.flush()
}

func (c *connection) widenWindow(st *stream, more int) {
	st.window += more
	c.writeNumber(http2.FrameWindowUpdate, st.id, uint32(more))
}

// turnAway gives up a half-sent request at a bound. It returns the error that resets the stream, if
// that cannot be answered.
//
// The rest of a plain call is still read, and thrown away. To answer sooner would take a reset, and
// some versions of Envoy then drop the answer.
func (c *connection) turnAway(st *stream, cause error) error {
	if st.other != nil || c.server.Refuse == nil {
		return st.fault(http2.ErrCodeRefusedStream)
	}
	st.refusal = cause
	st.body = nil
	st.hold(st.headerSize - st.held)
	st.Turn.End()
	st.large = small
	c.widenWindow(st, maxDeclaredSize)
	return nil
}

// sendRefusal answers a call that was turned away, now that all of it has come.
func (c *connection) sendRefusal(st *stream) {
	st.Answer = c.server.Refuse(st.refusal)
	c.sendMessage(st)
}

// refuseUnopened answers a plain call for which the connection has no room, and keeps nothing of it.
// It reports false if it cannot. The call's data is then dropped as that of any stream that has ended.
func (c *connection) refuseUnopened(id uint32) (answered bool) {
	if c.server.Refuse == nil {
		return false
	}
	message := appendMessage(nil, c.server.Refuse(ErrFull))
	if int64(len(message)) > min(c.window, c.streamWindow) {
		return false
	}
	c.window -= int64(len(message))
	c.writeHeaders(id, okHeaders, 0)
	c.writeFrame(http2.FrameData, 0, id, message)
	c.writeHeaders(id, okTrailers, http2.FlagHeadersEndStream)
	return true
}

// leaveGate ends a retired stream's turn. A call that never came whole is counted, since it may
// have been a charge.
func (st *stream) leaveGate() {
	if st.large != small && !st.received {
		_ = st.Turn.Refuse()
	}
	st.Turn.End()
}
