package framed

import (
	"runtime"
	"time"

	"golang.org/x/net/http2"
	"google.golang.org/grpc/codes"

	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// maxKeptBytes is the most room for a request and its answer that is kept for a later call.
const maxKeptBytes = 1024

// A stream is one request and its answer. It is guarded by its connection's lock, but for the
// Call while a handler has it.
//
// It ends twice. closeStream ends it on the wire, and retire stops counting it against the
// connection's bounds, once its handler has returned too. So a client that resets its streams
// cannot start more work than one that waits for them.
type stream struct {
	Call
	conn *connection
	id   uint32
	// movedAt is when it began to wait for the client, to send the request or take the answer.
	movedAt time.Time
	plain   bool // its headers are those of a plain call
	// A reset that is read before hangUpUntil is not the client's timeout.
	hangUpUntil time.Time
	timeout     time.Duration // 0 if the client set none

	body       []byte // received and not yet handled
	held       int    // the bytes that it counts towards connection.buffered
	headerSize int    // those of them that are its headers
	window     int    // the bytes that the client may still send on it
	large      largeness
	refusal    error        // the bound that it has met; the rest of its request is thrown away
	received   bool         // the whole request has come
	running    bool         // a handler has it, or it is on its way to one
	closed     bool         // it has ended on the wire
	answered   bool         // it ended with the whole of an answer, and no failure
	hungUp     bool         // it ended with a reset that was not the client's timeout
	rest       Rest         // what the Handler has left for a worker
	other      *otherStream // nil unless the other handler has it

	outgoing
}

func (c *connection) newStream(id uint32) (st *stream) {
	if n := len(c.spare); n > 0 {
		st = c.spare[n-1]
		c.spare = c.spare[:n-1]
	} else {
		st = new(stream)
	}
	st.conn = c
	st.stream = st // the Call's way back to it
	st.id = id
	st.movedAt = c.now
	st.window = wire.FirstWindow

	c.streams[id] = st
	c.live++
	return st
}

// hold counts bytes of a request against the connection's bound, until the stream is retired.
func (st *stream) hold(bytes int) {
	// A large request is bounded by the Gate instead.
	if st.large == small {
		st.held += bytes
		st.conn.buffered += bytes
	}
}

// finish is a worker's part of a call. It takes the lock itself.
func (st *stream) finish() {
	// Once it is answered the stream may serve another call, so it is not looked at after that.
	c := st.conn
	if st.rest == nil {
		// The call was too large for the reader to begin.
		st.rest = c.server.Handler(&st.Call)
	}
	if st.rest != nil {
		st.rest.Finish(&st.Call)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.answer(st)
	c.flushWithOthers()
}

// flushWithOthers is flush for a worker. Calls that waited together are ready together, so the
// first of them yields once, to let the others add their answers to its write.
func (c *connection) flushWithOthers() {
	if c.gathering {
		return // the worker that is yielding will write this too
	}
	if c.live > 0 && !c.flushing {
		c.gathering = true
		c.mu.Unlock()
		runtime.Gosched()
		c.mu.Lock()
		c.gathering = false
	}
	c.flush()
}

// answer sends what a plain call's handler has left in it.
func (c *connection) answer(st *stream) {
	st.running = false
	switch {
	case st.closed:
		// Nobody is listening, and closeStream has left this to do.
		c.retire(st)
	case st.code != codes.OK:
		// gRPC sends a failure as one block, of headers and trailers together.
		block := append([]byte(nil), okHeaders...)
		c.endStream(st, appendStatus(block, st.code, st.problem))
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

// closeStream ends a stream on the wire. It stays live until its handler returns.
func (c *connection) closeStream(st *stream) {
	st.closed = true
	delete(c.streams, st.id)
	c.dropOutgoing(st)

	// Whichever handler has it may be waiting, and must learn that there is no more to wait for.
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

// retire gives back all that a stream holds, once it is closed and no handler has it.
func (c *connection) retire(st *stream) {
	// This comes first, so that the connection does not seem finished with an answer left to undo.
	if len(st.Receipt) > 0 {
		c.keepOrUndo(st)
	}
	c.dropLive()
	c.buffered -= st.held
	st.leaveGate()
	if st.other != nil {
		c.others--
	}
	c.keepSpare(st)
}

// dropLive counts the end of a stream, or of an undoing.
func (c *connection) dropLive() {
	c.live--
	if c.live == 0 && c.finished != nil {
		close(c.finished)
	}
}

// keepSpare keeps a retired stream for a later call, which then need not allocate.
func (c *connection) keepSpare(st *stream) {
	// Another goroutine may still look at a stream that has had a context.
	if st.ctx != nil {
		return
	}
	// These bound what an idle connection holds after a burst, or after a large call.
	const maxSpare, maxKeptHeaders = 256, 32
	if len(c.spare) >= maxSpare || cap(st.body)+cap(st.Answer)+cap(st.Receipt) > maxKeptBytes || cap(st.headers) > maxKeptHeaders {
		return
	}
	clear(st.headers) // so that their strings can be collected
	*st = stream{
		Call: Call{Answer: st.Answer[:0], Receipt: st.Receipt[:0], headers: st.headers[:0]},
		body: st.body[:0],
	}
	c.spare = append(c.spare, st)
}
