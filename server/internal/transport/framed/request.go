package framed

import (
	"context"
	"encoding/binary"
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
