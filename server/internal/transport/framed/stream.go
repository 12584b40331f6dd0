package framed

import (
	"runtime"
	"time"

	"golang.org/x/net/http2"
	"google.golang.org/grpc/codes"
)

// A stream is guarded by its connection's lock, but for the Call while a handler has it.
type stream struct {
	Call
	conn *connection
	id   uint32
	// movedAt is when it began to wait for the client, to send the request or take the answer.
	movedAt time.Time
	plain   bool // its headers are

	body     []byte // received and not yet handled
	held     int    // what it counts towards connection.buffered
	window   int    // that the client may still use
	large    largeness
	received bool // the whole request
	running  bool // a handler has it
	closed   bool
	rest     Rest
	other    *otherStream // nil if the call is plain

	outgoing
}

// largeness is where a stream stands with the tokens for large calls.
type largeness uint8

const (
	small largeness = iota
	queued
	admitted
)

func (c *connection) newStream(id uint32) (st *stream) {
	if n := len(c.spare); n > 0 {
		st, c.spare = c.spare[n-1], c.spare[:n-1]
	} else {
		st = new(stream)
	}
	st.conn, st.stream, st.id, st.movedAt, st.window = c, st, id, c.now, firstWindow
	c.streams[id] = st
	c.live++
	return st
}

func (st *stream) hold(bytes int) {
	if st.large != admitted {
		st.held, st.conn.buffered = st.held+bytes, st.conn.buffered+bytes
	}
}

// finish is a worker's part of a call.
func (st *stream) finish() {
	c := st.conn
	if st.rest == nil {
		st.rest = c.server.Handler(&st.Call)
	}
	if st.rest != nil {
		st.rest.Finish(&st.Call)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.answer(st)
	// Calls that waited together are ready together, so the first lets the others join its write.
	if c.live > 0 && !c.gathering && !c.flushing {
		c.gathering = true
		c.mu.Unlock()
		runtime.Gosched()
		c.mu.Lock()
		c.gathering = false
	}
	if !c.gathering {
		c.flush()
	}
}

// answer sends what a plain call's handler has left in it.
func (c *connection) answer(st *stream) {
	switch st.running = false; {
	case st.closed:
		c.retire(st)
	case st.code != codes.OK:
		c.endStream(st, appendStatus(append([]byte(nil), okHeaders...), st.code, st.problem))
	default:
		c.sendMessage(st)
	}
}

// reset ends a stream early, whether or not it is open.
func (c *connection) reset(id uint32, code http2.ErrCode) {
	c.writeNumber(http2.FrameRSTStream, id, uint32(code))
	if st := c.streams[id]; st != nil {
		c.closeStream(st)
	}
}

// closeStream ends a stream on the wire. It keeps its place until its handler returns.
func (c *connection) closeStream(st *stream) {
	st.closed = true
	delete(c.streams, st.id)
	c.dropOutgoing(st)
	if st.cancel != nil {
		st.cancel()
	}
	if st.other != nil {
		st.other.changed.Broadcast()
	}
	if !st.running {
		c.retire(st)
	}
}

func (c *connection) retire(st *stream) {
	const maxSpare, maxKept = 256, 1024
	c.live, c.buffered = c.live-1, c.buffered-st.held
	if c.live == 0 && c.finished != nil {
		close(c.finished)
	}
	if st.large == admitted {
		<-c.server.large
	}
	if st.other != nil {
		c.others--
	}
	// Another goroutine may still look at a stream that has had a context.
	if st.ctx == nil && len(c.spare) < maxSpare && cap(st.body)+cap(st.Answer) <= maxKept && cap(st.headers) <= 32 {
		clear(st.headers)
		*st = stream{body: st.body[:0], Call: Call{Answer: st.Answer[:0], headers: st.headers[:0]}}
		c.spare = append(c.spare, st)
	}
}
