package framed

import (
	"container/list"
	"time"

	"golang.org/x/net/http2"
	"google.golang.org/grpc/codes"
)

// This file sends a stream's answer, as fast as the client's flow control allows. Nothing in it
// waits: what does not fit stays with the stream until the client widens a window.

// outgoing is what a stream has yet to send.
type outgoing struct {
	credit int64  // added to connection.streamWindow, it is the stream's window
	unsent []byte // data that the windows hold back
	// trailers end the stream after unsent, unless they are nil. Empty ones end it with none.
	trailers []byte
	// blockedAt is the stream's element of connection.blocked, or nil.
	blockedAt *list.Element
}

func (o *outgoing) isBlocked() bool { return o.blockedAt != nil }

// sendMessage sends a plain call's answer, and ends its stream.
func (c *connection) sendMessage(st *stream) {
	c.writeHeaders(st.id, okHeaders, 0)
	size := prefixSize + len(st.Answer)
	if size <= c.roomFor(st) {
		// The usual answer fits in one frame, and is copied straight to the output. The stream
		// sends no more data, so its own window need not be kept up.
		c.beginFrame(http2.FrameData, 0, st.id, size)
		c.unwritten = appendMessage(c.unwritten, st.Answer)
		c.window -= int64(size)
	} else {
		c.sendData(st, appendMessage(nil, st.Answer))
	}
	c.endStream(st, okTrailers)
}

// roomFor returns how much of a stream's data can go in its next frame. It is negative if the
// client's settings have shrunk the window below what was already sent.
func (c *connection) roomFor(st *stream) int {
	return int(min(c.window, c.streamWindow+st.credit, maxFrameSize))
}

// sendData sends what the windows allow, and keeps the rest.
func (c *connection) sendData(st *stream, data []byte) {
	st.unsent = append(st.unsent, data...)
	c.withheld += len(data)
	c.resume(st)
}

// endStream sends trailers once the stream's data has gone.
func (c *connection) endStream(st *stream, trailers []byte) {
	st.trailers = trailers
	c.resume(st)
}

// resume sends as much as a stream now can. If that ends it, the stream may be retired.
func (c *connection) resume(st *stream) {
	for len(st.unsent) > 0 {
		size := min(len(st.unsent), c.roomFor(st))
		if size <= 0 {
			c.markBlocked(st)
			return
		}
		c.writeFrame(http2.FrameData, 0, st.id, st.unsent[:size])
		st.unsent = st.unsent[size:]
		st.credit -= int64(size)
		c.window -= int64(size)
		c.withheld -= size
	}
	c.dropOutgoing(st)
	if st.trailers != nil {
		c.sendTrailers(st)
	}
}

// markBlocked queues a stream for when a window is widened. One that is queued already keeps its
// time, so a client cannot hold an answer for ever by taking a byte now and then.
func (c *connection) markBlocked(st *stream) {
	if !st.isBlocked() {
		st.blockedAt = c.blocked.PushBack(st)
		st.movedAt = time.Now()
	}
}

// sendTrailers ends a stream whose data has all gone.
func (c *connection) sendTrailers(st *stream) {
	if len(st.trailers) > 0 {
		c.writeHeaders(st.id, st.trailers, http2.FlagHeadersEndStream)
	} else {
		c.writeFrame(http2.FrameData, http2.FlagDataEndStream, st.id, nil)
	}
	if !st.received {
		// The answer is whole before the request is, so the client is told to send no more.
		c.writeNumber(http2.FrameRSTStream, st.id, uint32(http2.ErrCodeNo))
	}
	st.answered = st.code == codes.OK
	c.closeStream(st)
}

// dropOutgoing forgets any data that a stream has not sent, and takes it out of the queue.
func (c *connection) dropOutgoing(st *stream) {
	if st.isBlocked() {
		c.blocked.Remove(st.blockedAt)
		if st.other != nil {
			// Its handler is waiting in Write.
			st.other.changed.Broadcast()
		}
	}
	c.withheld -= len(st.unsent)
	st.unsent = nil
	st.blockedAt = nil
}

// sendBlocked resumes the blocked streams, oldest first, until the connection's window is used up.
func (c *connection) sendBlocked() {
	next := c.blocked.Front()
	for next != nil && c.window > 0 {
		st, _ := next.Value.(*stream)
		// Resuming may remove the element, which then has no successor.
		next = next.Next()
		c.resume(st)
	}
}
