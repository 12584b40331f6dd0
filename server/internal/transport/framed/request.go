package framed

import (
	"context"
	"time"

	"golang.org/x/net/http2"
	"google.golang.org/grpc/codes"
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
	case !c.stage.takesStreams(), !c.hasRoomFor(r):
		// This code tells the client that nothing was done, so that it can safely try again.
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
	if !st.deadline.IsZero() && !c.now.Before(st.deadline) {
		// The client has given up, so the call is not worth charging for.
		st.Fail(codes.DeadlineExceeded, "context deadline exceeded")
		return true
	}
	if len(message) > maxInline {
		return false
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
	case last && isWhole(body) && len(body)-prefixSize <= c.server.MaxMessage:
		st.running = true
		return body, nil
	case last || cannotBePlain(body, c.server.MaxMessage):
		// Whatever is wrong with it, the other handler has the words.
		if c.others >= maxOtherStreams {
			return nil, st.fault(http2.ErrCodeRefusedStream)
		}
		c.handOver(st)
		return nil, nil
	}
	if !last && st.needsWiderWindow() {
		return nil, c.queueLarge(st)
	}
	return nil, nil
}

// acceptData checks that a stream may have so much more data, and takes that from its window.
func (c *connection) acceptData(st *stream, size, padding int, last bool) error {
	switch {
	case st.received:
		return st.fault(http2.ErrCodeStreamClosed)
	case size+padding > st.window:
		return st.fault(http2.ErrCodeFlowControl)
	case !last && st.large != admitted && c.buffered > maxBuffered:
		// The end of a request is taken even past the bound, since answering it frees its bytes.
		return st.fault(http2.ErrCodeEnhanceYourCalm)
	}
	st.window -= size
	st.received = last

	// Padding uses the window up and holds no memory, so it is given back at once.
	if padding > 0 && !last {
		c.writeNumber(http2.FrameWindowUpdate, st.id, uint32(padding))
	}
	return nil
}

// needsWiderWindow reports whether it is time for a half-sent request to ask for a turn as a
// large call. It must have sent half its first window, so a prefix alone cannot take a turn.
func (st *stream) needsWiderWindow() bool {
	if st.large != small || st.window >= firstWindow/2 {
		return false
	}
	// The other handler's stream may have any number of messages, so its size cannot be known.
	return st.other != nil || prefixSize+declaredSize(st.body) > firstWindow
}

// queueLarge makes a call wait for its turn. Until then its window keeps the client from sending the rest.
func (c *connection) queueLarge(st *stream) error {
	// Those that wait must leave room for small calls.
	if c.buffered > maxBuffered/2 {
		return st.fault(http2.ErrCodeRefusedStream)
	}
	st.large = queued
	go c.admitLarge(st.contextLocked(), st)
	return nil
}

// admitLarge lets the client send the rest of a large call, when its turn comes. It takes the
// lock itself.
func (c *connection) admitLarge(ctx context.Context, st *stream) {
	select {
	case c.server.large <- struct{}{}:
	case <-ctx.Done():
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if st.closed || st.received {
		// It has ended while it waited, or has fitted in its first window after all.
		<-c.server.large
		return
	}

	// Its bytes leave the connection's count. This comes first, since hold ignores an admitted stream.
	st.hold(-st.held)
	st.large = admitted
	st.window += c.server.MaxMessage
	st.movedAt = time.Now() // the wait was not the client's doing
	c.writeNumber(http2.FrameWindowUpdate, st.id, uint32(c.server.MaxMessage))
	c.flush()
}
