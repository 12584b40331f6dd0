package framed

import (
	"runtime"

	"golang.org/x/net/http2"
	"google.golang.org/grpc/codes"

	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// maxInline is the largest call that the reader gives to the Handler itself. Decoding a larger
// one would hold up the calls behind it.
const maxInline = 16 << 10

// onHeaders takes in one frame of a block of headers, and opens its stream after the last.
func (c *connection) onHeaders(fragment []byte, last bool) error {
	b := &c.block
	if err := b.decode(fragment, last, c.server.Method); err != nil {
		return err
	}
	if !last {
		return nil
	}
	c.mu.Lock()
	err := c.open()
	c.mu.Unlock()
	if err != nil || !b.endsStream {
		return err
	}
	// Trailers, or headers with no body, end the request as an empty DATA frame would.
	return c.receive(b.stream, nil, 0, true)
}

// open starts the stream of the block that has been read, unless the block is trailers.
func (c *connection) open() error {
	b := &c.block
	// A client's streams have odd numbers, each higher than the last.
	if b.stream%2 == 0 {
		return errProtocol
	}
	if b.stream <= c.lastStream {
		if b.isTrailers() {
			return nil
		}
		return errProtocol
	}
	// The number is used up even if the stream is refused, so that its data is ignored.
	c.lastStream = b.stream

	r := &b.request
	refuse := func(code http2.ErrCode) error { return http2.StreamError{StreamID: b.stream, Code: code} }
	switch {
	case b.size > maxHeaderList:
		return refuse(http2.ErrCodeFrameSize)
	case !b.wellFormed, b.selfDepends:
		return refuse(http2.ErrCodeProtocol)
	case !c.stage.takesStreams():
		// This code tells the client that nothing was done, so that it can safely try again.
		return refuse(http2.ErrCodeRefusedStream)
	case !c.hasRoomFor(r):
		if r.plain && c.refuseUnopened(b.stream) {
			return nil
		}
		return refuse(http2.ErrCodeRefusedStream)
	}

	st := c.newStream(b.stream)
	st.plain = r.plain
	st.hangUpUntil = c.hangUpUntil(r)
	if r.hasTimeout {
		st.timeout = r.timeout
		st.deadline = c.now.Add(r.timeout)
	}
	if !r.plain || c.server.KeepHeaders {
		st.headers = append(st.headers, b.fields...)
		st.headerSize = b.size
		st.hold(b.size)
	}
	if !r.plain {
		c.handOver(st)
	}
	return nil
}

// hasRoomFor reports whether the connection's bounds allow one more stream.
func (c *connection) hasRoomFor(r *request) bool {
	if c.live >= maxStreams || c.buffered > maxBuffered || c.withheld > maxBuffered {
		return false
	}
	return r.plain || c.others < maxOtherStreams
}

func (c *connection) onData(f *http2.DataFrame) error {
	// The connection's window is given back whatever becomes of the data, and in large steps
	// so that few frames are spent on it.
	const step = connectionWindow / 4
	c.unreturned += f.Length
	if c.unreturned >= step {
		c.mu.Lock()
		c.writeNumber(http2.FrameWindowUpdate, 0, c.unreturned)
		c.mu.Unlock()
		c.unreturned = 0
	}
	padding := int(f.Length) - len(f.Data())
	return c.receive(f.StreamID, f.Data(), padding, f.StreamEnded())
}

// receive takes in a part of a request, and begins the call if that makes it whole.
func (c *connection) receive(id uint32, data []byte, padding int, last bool) (err error) {
	var message []byte
	c.mu.Lock()
	// Data for a stream that has ended was on its way at the time, and is dropped.
	st := c.streams[id]
	if st != nil {
		message, err = c.collect(st, data, padding, last)
	} else if id > c.lastStream {
		err = errProtocol
	}
	c.mu.Unlock()
	if message == nil {
		return err
	}

	answered := c.begin(st, message)
	if !answered {
		c.waiting = append(c.waiting, st)
		if len(message) > maxInline {
			// A reader that ran ahead of the workers would fill the Gate with calls that need no wait.
			c.startWaiting()
			runtime.Gosched()
		}
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.answer(st)
	// The calls of one read can have far more bytes of answers, so the bound is kept here too.
	c.makeRoom()
	return nil
}

// begin does the reader's part of a plain call, without the lock. It reports false if a worker
// must do the rest.
func (c *connection) begin(st *stream, message []byte) (answered bool) {
	st.Message = message[prefixSize:]
	if len(message) > maxInline {
		// It is decided even if it took all its time to arrive, since it may be a charge.
		return false
	}
	if !st.deadline.IsZero() && !c.now.Before(st.deadline) {
		// The client has given up, so the call is not worth charging for.
		st.Fail(codes.DeadlineExceeded, "context deadline exceeded")
		return true
	}
	st.rest = c.server.Handler(&st.Call)
	return st.rest == nil
}

// fault returns the error that resets the stream.
func (st *stream) fault(code http2.ErrCode) error {
	return http2.StreamError{StreamID: st.id, Code: code}
}

// collect returns a plain call's message, with its prefix, once it has all come. The stream then
// counts as running.
func (c *connection) collect(st *stream, data []byte, padding int, last bool) (message []byte, _ error) {
	if err := c.acceptData(st, len(data), padding, last); err != nil {
		return nil, err
	}
	if st.refusal != nil {
		if last {
			c.sendRefusal(st)
		}
		return nil, nil
	}

	// The usual call comes in one frame, and is answered from the framer's own buffer.
	body := data
	inOneFrame := last && len(st.body) == 0 && st.other == nil && len(data) <= maxInline && isWhole(data)
	if !inOneFrame {
		st.body = append(st.body, data...)
		st.hold(len(data))
		body = st.body
	}

	switch {
	case st.other != nil:
		st.other.changed.Broadcast()
	case last && isWhole(body):
		st.running = true
		st.handOverBody()
		return body, nil
	case !last && isTooLarge(body) && c.server.Refuse != nil:
		return nil, c.turnAway(st, wire.ErrTooLarge)
	case last || cannotBePlain(body):
		// Whatever is wrong with it, the other handler has the words.
		if c.others >= maxOtherStreams {
			return nil, st.fault(http2.ErrCodeRefusedStream)
		}
		c.handOver(st)
		return nil, nil
	}
	if last {
		return nil, nil
	}
	return nil, c.passGate(st)
}

// handOverBody leaves a whole body to the Handler, so that a call which is held does not keep it.
func (st *stream) handOverBody() {
	st.hold(st.headerSize - st.held)
	if cap(st.body) > maxKeptBytes {
		st.body = nil
	}
}

// acceptData checks that a stream may have so much more data, and takes that from its window.
func (c *connection) acceptData(st *stream, size, padding int, last bool) error {
	switch {
	case st.received:
		return st.fault(http2.ErrCodeStreamClosed)
	case size+padding > st.window:
		return st.fault(http2.ErrCodeFlowControl)
	}
	// The end of a request is taken even past the bound, since answering it frees its bytes.
	isCounted := !last && st.large == small && st.refusal == nil
	if isCounted && c.buffered > maxBuffered {
		if err := c.turnAway(st, ErrFull); err != nil {
			return st.fault(http2.ErrCodeEnhanceYourCalm)
		}
	}
	st.window -= size
	st.received = last

	// Padding uses the window up and holds no memory, so it is given back at once.
	if padding > 0 && !last {
		c.writeNumber(http2.FrameWindowUpdate, st.id, uint32(padding))
	}
	return nil
}
