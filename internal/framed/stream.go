package framed

import (
	"context"
	"encoding/binary"
	"runtime"
	"time"

	"golang.org/x/net/http2"
	"google.golang.org/grpc/codes"
)

const (
	// prefixSize is of a gRPC message: a flag for compression, and its length.
	prefixSize = 5
	// maxInline is the largest call that is decoded on the connection's goroutine.
	maxInline = 16 << 10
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

func (c *connection) onHeaders(fragment []byte, last bool) error {
	b := &c.block
	if err := b.decode(fragment, last, c.server.Method); err != nil || !last {
		return err
	}
	c.mu.Lock()
	err := c.open()
	c.mu.Unlock()
	if err == nil && b.endsStream {
		return c.receive(b.stream, nil, 0, true)
	}
	return err
}

// open starts the stream of the block that has been read.
func (c *connection) open() error {
	b, r := &c.block, &c.block.request
	refuse := func(code http2.ErrCode) error { return http2.StreamError{StreamID: b.stream, Code: code} }
	if b.stream%2 == 0 || b.stream <= c.lastStream {
		if isTrailers := b.endsStream && (len(b.fields) == 0 || !b.fields[0].IsPseudo()); isTrailers && b.stream%2 == 1 {
			return nil
		}
		return http2.ConnectionError(http2.ErrCodeProtocol)
	}
	c.lastStream = b.stream
	switch {
	case b.size > maxHeaderList:
		return refuse(http2.ErrCodeFrameSize)
	case !b.wellFormed, b.selfDepends:
		return refuse(http2.ErrCodeProtocol)
	case c.stage >= leaving, c.live >= maxStreams, c.buffered > maxBuffered, c.withheld > maxBuffered, !r.plain && c.others >= maxOtherStreams:
		return refuse(http2.ErrCodeRefusedStream)
	}

	st := c.newStream(b.stream)
	if st.plain = r.plain; r.hasTimeout {
		st.deadline = c.now.Add(r.timeout)
	}
	if !r.plain || c.server.KeepHeaders {
		st.headers = append(st.headers, b.fields...)
		st.hold(b.size)
	}
	if !r.plain {
		c.handOver(st)
	}
	return nil
}

func (c *connection) onData(f *http2.DataFrame) error {
	if c.unreturned += f.Length; c.unreturned >= connectionWindow/4 {
		c.mu.Lock()
		c.writeNumber(http2.FrameWindowUpdate, 0, c.unreturned)
		c.mu.Unlock()
		c.unreturned = 0
	}
	return c.receive(f.StreamID, f.Data(), int(f.Length)-len(f.Data()), f.StreamEnded())
}

// receive takes in a part of a request, and answers the call if that makes it whole.
func (c *connection) receive(id uint32, data []byte, padding int, last bool) (err error) {
	var message []byte
	c.mu.Lock()
	// With no stream, the data was on its way when that ended.
	st := c.streams[id]
	if st != nil {
		message, err = c.collect(st, data, padding, last)
	} else if id > c.lastStream {
		err = http2.ConnectionError(http2.ErrCodeProtocol)
	}
	c.mu.Unlock()
	if message == nil {
		return err
	}

	st.Message = message[prefixSize:]
	switch {
	case !st.deadline.IsZero() && !c.now.Before(st.deadline):
		st.Fail(codes.DeadlineExceeded, "context deadline exceeded")
	case len(message) > maxInline:
		c.waiting = append(c.waiting, st)
		return nil
	default:
		if st.rest = c.server.Handler(&st.Call); st.rest != nil {
			c.waiting = append(c.waiting, st)
			return nil
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.answer(st)
	c.makeRoom()
	return nil
}

// collect returns a plain call's message, with its prefix, once it has all come.
func (c *connection) collect(st *stream, data []byte, padding int, last bool) (message []byte, _ error) {
	fault := func(code http2.ErrCode) ([]byte, error) { return nil, http2.StreamError{StreamID: st.id, Code: code} }
	switch {
	case st.received:
		return fault(http2.ErrCodeStreamClosed)
	case len(data)+padding > st.window:
		return fault(http2.ErrCodeFlowControl)
	case !last && st.large != admitted && c.buffered > maxBuffered:
		return fault(http2.ErrCodeEnhanceYourCalm)
	}
	st.window, st.received = st.window-len(data), last
	if padding > 0 && !last {
		c.writeNumber(http2.FrameWindowUpdate, st.id, uint32(padding))
	}

	// The usual call comes in one frame, and is answered from the framer's own buffer.
	message = data
	if len(st.body) > 0 || !last || st.other != nil || len(data) > maxInline || !isWhole(data) {
		st.body = append(st.body, data...)
		st.hold(len(data))
		message = st.body
	}
	switch {
	case st.other != nil:
		st.other.changed.Broadcast()
	case last && isWhole(message) && len(message)-prefixSize <= c.server.MaxMessage:
		st.running = true
		return message, nil
	case last || len(message) >= prefixSize && (message[0] != 0 || declaredSize(message) > c.server.MaxMessage || len(message)-prefixSize > declaredSize(message)):
		// Whatever is wrong with it, the other handler has the words.
		if c.others >= maxOtherStreams {
			return fault(http2.ErrCodeRefusedStream)
		}
		c.handOver(st)
		return nil, nil
	}
	if !last && st.large == small && st.window < firstWindow/2 && (st.other != nil || prefixSize+declaredSize(message) > firstWindow) {
		// Those that wait must leave room for small calls.
		if c.buffered > maxBuffered/2 {
			return fault(http2.ErrCodeRefusedStream)
		}
		st.large = queued
		go c.admitLarge(st.contextLocked(), st)
	}
	return nil, nil
}

// declaredSize is capped, so that sums with it fit an int of 32 bits.
func declaredSize(message []byte) int { return int(min(binary.BigEndian.Uint32(message[1:]), 1<<30)) }

func isWhole(message []byte) bool {
	return len(message) >= prefixSize && message[0] == 0 && declaredSize(message) == len(message)-prefixSize
}

// admitLarge lets the client send the rest of a large call, when its turn comes.
func (c *connection) admitLarge(ctx context.Context, st *stream) {
	select {
	case c.server.large <- struct{}{}:
	case <-ctx.Done():
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if st.closed || st.received {
		<-c.server.large
		return
	}
	st.hold(-st.held)
	st.large, st.window, st.movedAt = admitted, st.window+c.server.MaxMessage, time.Now()
	c.writeNumber(http2.FrameWindowUpdate, st.id, uint32(c.server.MaxMessage))
	c.flush()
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
