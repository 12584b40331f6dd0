package framed

import (
	"container/list"
	"encoding/binary"
	"fmt"
	"strconv"
	"sync"
	"time"

	"golang.org/x/net/http2"
	"google.golang.org/grpc/codes"
)

const (
	frameHeaderSize = 9
	contentType     = "application/grpc"
)

// Headers are written as literals, so that every call's are the same bytes.
var (
	okHeaders  = appendField([]byte{0x88}, "content-type", contentType) // 0x88 is ":status: 200"
	okTrailers = appendStatus(nil, codes.OK, "")
)

// output is the writing side of a connection, under its lock.
type output struct {
	unwritten, written []byte // they change places at each write
	flushing           bool   // a goroutine is writing, and will write what is added
	gathering          bool   // one is about to
	flushed            sync.Cond
	sentHeaders        bool
	shut               bool   // nothing more can be written
	lastTaken          uint32 // the stream that GOAWAY has named, which may only fall

	window, streamWindow int64     // the connection's, and what each stream starts with
	blocked              list.List // of streams with data that those hold back
	withheld             int       // that data's size
}

// outgoing is what a stream has yet to send.
type outgoing struct {
	credit   int64 // added to connection.streamWindow, it is the stream's window
	unsent   []byte
	trailers []byte // end the stream after unsent, if they are set
	place    *list.Element
}

func (o *output) init(mu *sync.Mutex) {
	o.flushed.L, o.window, o.streamWindow, o.lastTaken = mu, firstWindow, firstWindow, maxWindow
	var settings []byte
	for _, s := range []http2.Setting{{ID: http2.SettingMaxConcurrentStreams, Val: maxStreams}, {ID: http2.SettingMaxHeaderListSize, Val: maxHeaderList}} {
		settings = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(settings, uint16(s.ID)), s.Val)
	}
	o.writeFrame(http2.FrameSettings, 0, 0, settings)
	o.writeNumber(http2.FrameWindowUpdate, 0, connectionWindow-firstWindow)
}

func (o *output) beginFrame(kind http2.FrameType, flags http2.Flags, id uint32, size int) {
	o.unwritten = binary.BigEndian.AppendUint32(append(o.unwritten, byte(size>>16), byte(size>>8), byte(size), byte(kind), byte(flags)), id)
}

func (o *output) writeFrame(kind http2.FrameType, flags http2.Flags, id uint32, payload []byte) {
	o.beginFrame(kind, flags, id, len(payload))
	o.unwritten = append(o.unwritten, payload...)
}

func (o *output) writeNumber(kind http2.FrameType, id, number uint32) {
	o.beginFrame(kind, 0, id, 4)
	o.unwritten = binary.BigEndian.AppendUint32(o.unwritten, number)
}

func (o *output) writeGoAway(last uint32, code http2.ErrCode) {
	o.lastTaken = min(o.lastTaken, last)
	o.writeFrame(http2.FrameGoAway, 0, 0, binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, o.lastTaken), uint32(code)))
}

func (o *output) writeHeaders(id uint32, block []byte, flags http2.Flags) {
	if !o.sentHeaders {
		// This gives up the table of headers, so the client's setting of its size cannot matter.
		o.sentHeaders, block = true, append([]byte{0x20}, block...)
	}
	kind := http2.FrameHeaders
	for ; len(block) > maxFrameSize; block, kind, flags = block[maxFrameSize:], http2.FrameContinuation, 0 {
		o.writeFrame(kind, flags, id, block[:maxFrameSize])
	}
	o.writeFrame(kind, flags|http2.FlagHeadersEndHeaders, id, block)
}

func appendField(block []byte, name, value string) []byte {
	block = append(block, 0)
	for _, text := range [...]string{name, value} {
		const longest = 127 // in one byte
		if block = append(block, byte(min(len(text), longest))); len(text) >= longest {
			block = binary.AppendUvarint(block, uint64(len(text)-longest))
		}
		block = append(block, text...)
	}
	return block
}

func appendStatus(block []byte, code codes.Code, problem string) []byte {
	if block = appendField(block, "grpc-status", strconv.Itoa(int(code))); problem == "" {
		return block
	}
	var escaped []byte
	for _, c := range []byte(problem) {
		if c < ' ' || c > '~' || c == '%' {
			escaped = fmt.Appendf(escaped, "%%%02X", c)
		} else {
			escaped = append(escaped, c)
		}
	}
	return appendField(block, "grpc-message", string(escaped))
}

// sendMessage sends a plain call's answer, and ends its stream.
func (c *connection) sendMessage(st *stream) {
	c.writeHeaders(st.id, okHeaders, 0)
	appendMessage := func(b []byte) []byte {
		return append(binary.BigEndian.AppendUint32(append(b, 0), uint32(len(st.Answer))), st.Answer...)
	}
	if size := prefixSize + len(st.Answer); c.roomFor(st) >= size {
		c.beginFrame(http2.FrameData, 0, st.id, size)
		c.unwritten, c.window = appendMessage(c.unwritten), c.window-int64(size)
	} else {
		c.sendData(st, appendMessage(nil))
	}
	c.endStream(st, okTrailers)
}

// roomFor returns how much of a stream's data can go in its next frame.
func (c *connection) roomFor(st *stream) int {
	return int(min(c.window, c.streamWindow+st.credit, maxFrameSize))
}

// sendData sends what the windows allow, and keeps the rest.
func (c *connection) sendData(st *stream, data []byte) {
	st.unsent, c.withheld = append(st.unsent, data...), c.withheld+len(data)
	c.resume(st)
}

// endStream sends trailers once the stream's data has gone.
func (c *connection) endStream(st *stream, trailers []byte) {
	st.trailers = trailers
	c.resume(st)
}

func (c *connection) resume(st *stream) {
	for size := min(len(st.unsent), c.roomFor(st)); size > 0; size = min(len(st.unsent), c.roomFor(st)) {
		c.writeFrame(http2.FrameData, 0, st.id, st.unsent[:size])
		st.unsent, st.credit = st.unsent[size:], st.credit-int64(size)
		c.window, c.withheld = c.window-int64(size), c.withheld-size
	}
	if len(st.unsent) > 0 {
		if st.place == nil {
			st.place, st.movedAt = c.blocked.PushBack(st), time.Now()
		}
		return
	}
	c.dropOutgoing(st)
	if st.trailers == nil {
		return
	}
	if len(st.trailers) > 0 {
		c.writeHeaders(st.id, st.trailers, http2.FlagHeadersEndStream)
	} else {
		c.writeFrame(http2.FrameData, http2.FlagDataEndStream, st.id, nil)
	}
	if !st.received {
		c.writeNumber(http2.FrameRSTStream, st.id, uint32(http2.ErrCodeNo))
	}
	c.closeStream(st)
}

func (c *connection) dropOutgoing(st *stream) {
	if st.place != nil {
		c.blocked.Remove(st.place)
		if st.other != nil {
			st.other.changed.Broadcast()
		}
	}
	c.withheld, st.unsent, st.place = c.withheld-len(st.unsent), nil, nil
}

func (c *connection) sendBlocked() {
	for place := c.blocked.Front(); place != nil && c.window > 0; {
		st, _ := place.Value.(*stream)
		place = place.Next()
		c.resume(st)
	}
}

func (c *connection) onWindowUpdate(id uint32, more int64) error {
	if id == 0 {
		wasShut := c.window <= 0
		if c.window += more; c.window > maxWindow {
			return http2.ConnectionError(http2.ErrCodeFlowControl)
		} else if wasShut {
			c.sendBlocked()
		}
	} else if st := c.streams[id]; st != nil {
		if st.credit += more; c.streamWindow+st.credit > maxWindow {
			return http2.StreamError{StreamID: id, Code: http2.ErrCodeFlowControl}
		}
		c.resume(st)
	}
	return nil
}

// flush writes what is waiting, unless another goroutine is at it. It lets go of the
// lock meanwhile.
func (c *connection) flush() {
	if c.shut {
		c.unwritten = c.unwritten[:0]
	}
	if c.flushing || c.shut {
		return
	}
	if len(c.unwritten) > 0 {
		const maxKept = 128 << 10
		c.flushing, c.written, c.unwritten = true, c.unwritten, c.written[:0]
		c.mu.Unlock()
		_ = c.socket.SetWriteDeadline(time.Now().Add(stallTimeout))
		if _, err := c.socket.Write(c.written); err != nil {
			_ = c.socket.Close()
		}
		c.mu.Lock()
		if c.flushing = false; cap(c.written) > maxKept {
			c.written = nil
		}
		c.flushed.Broadcast()
	}
	if len(c.unwritten) > 0 {
		// The caller may have frames to read.
		go c.lockAndFlush()
	} else if c.stage == leaving && len(c.streams) == 0 {
		c.stage, c.shut = closed, true
		go c.closeWrite()
	}
}

// makeRoom waits until the client has read enough of what it has been sent.
func (c *connection) makeRoom() {
	for len(c.unwritten) > maxUnwritten {
		if c.flushing {
			c.flushed.Wait()
		} else {
			c.flush()
		}
	}
}

func (c *connection) lockAndFlush() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.flush()
}
