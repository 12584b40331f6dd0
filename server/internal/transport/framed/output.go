package framed

import (
	"container/list"
	"encoding/binary"
	"sync"
	"time"

	"golang.org/x/net/http2"

	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

const frameHeaderSize = 9

// output is the writing side of a connection, under its lock. The methods named write only
// append frames to a buffer, and never wait. Nothing reaches the socket until a flush.
type output struct {
	unwritten []byte // the frames that wait for a flush
	written   []byte // those of the last flush; the two buffers are swapped at each

	flushing    bool      // a goroutine is writing, and will see to what is added
	gathering   bool      // a worker is about to write
	flushed     sync.Cond // a write has ended
	sentHeaders bool      // the connection's first block of headers has been written
	shut        bool      // nothing more can be written
	lastTaken   uint32    // the stream that GOAWAY has named, which may only fall

	window       int64     // the data that the client has room for, on all streams together
	streamWindow int64     // what each stream's own window starts as
	blocked      list.List // of streams with data that those windows hold back, oldest first
	withheld     int       // that data's size
}

// init also writes the frames that a server opens with.
func (o *output) init(mu *sync.Mutex) {
	o.flushed.L = mu
	o.window = firstWindow
	o.streamWindow = firstWindow
	o.lastTaken = maxStreamID

	settings := appendSetting(nil, http2.SettingMaxConcurrentStreams, maxStreams)
	settings = appendSetting(settings, http2.SettingMaxHeaderListSize, maxHeaderList)
	settings = appendSetting(settings, http2.SettingInitialWindowSize, wire.FirstWindow)
	o.writeFrame(http2.FrameSettings, 0, 0, settings)
	// There is no setting for the connection's window, so it is widened from the default.
	o.writeNumber(http2.FrameWindowUpdate, 0, connectionWindow-firstWindow)
}

func appendSetting(payload []byte, id http2.SettingID, value uint32) []byte {
	payload = binary.BigEndian.AppendUint16(payload, uint16(id))
	return binary.BigEndian.AppendUint32(payload, value)
}

// beginFrame writes a frame's header. The caller appends a payload of that size.
func (o *output) beginFrame(kind http2.FrameType, flags http2.Flags, id uint32, size int) {
	o.unwritten = append(o.unwritten, byte(size>>16), byte(size>>8), byte(size), byte(kind), byte(flags))
	o.unwritten = binary.BigEndian.AppendUint32(o.unwritten, id)
}

func (o *output) writeFrame(kind http2.FrameType, flags http2.Flags, id uint32, payload []byte) {
	o.beginFrame(kind, flags, id, len(payload))
	o.unwritten = append(o.unwritten, payload...)
}

// writeNumber writes a frame whose payload is one number: a WINDOW_UPDATE or an RST_STREAM.
func (o *output) writeNumber(kind http2.FrameType, id, number uint32) {
	const numberSize = 4
	o.beginFrame(kind, 0, id, numberSize)
	o.unwritten = binary.BigEndian.AppendUint32(o.unwritten, number)
}

// writeGoAway tells the client that no stream after last will be served.
func (o *output) writeGoAway(last uint32, code http2.ErrCode) {
	// The client may already have sent the streams after an earlier GOAWAY's somewhere else.
	o.lastTaken = min(o.lastTaken, last)
	payload := binary.BigEndian.AppendUint32(nil, o.lastTaken)
	payload = binary.BigEndian.AppendUint32(payload, uint32(code))
	o.writeFrame(http2.FrameGoAway, 0, 0, payload)
}

// writeHeaders writes a block of headers, in as many frames as it needs.
func (o *output) writeHeaders(id uint32, block []byte, flags http2.Flags) {
	if !o.sentHeaders {
		// This sets the table of headers to a size of 0, so the client's setting of it cannot matter.
		o.sentHeaders = true
		block = append([]byte{tableSizeUpdate}, block...)
	}
	kind := http2.FrameHeaders
	for len(block) > maxFrameSize {
		o.writeFrame(kind, flags, id, block[:maxFrameSize])
		block = block[maxFrameSize:]
		// Only the first frame has the caller's flags, even the one that ends the stream.
		kind = http2.FrameContinuation
		flags = 0
	}
	o.writeFrame(kind, flags|http2.FlagHeadersEndHeaders, id, block)
}

// flush writes what is waiting, unless another goroutine is at it. It lets go of the
// lock meanwhile.
func (c *connection) flush() {
	if c.shut {
		// The frames are dropped, or makeRoom would wait for them for ever.
		c.unwritten = c.unwritten[:0]
		return
	}
	if c.flushing {
		return
	}
	if len(c.unwritten) > 0 {
		c.writeToSocket()
	}

	switch {
	case len(c.unwritten) > 0:
		// More came during the write. The caller may have frames to read, so it must not be
		// kept writing for others.
		go c.lockAndFlush()
	case c.stage == leaving && len(c.streams) == 0:
		// The last answer has gone. Under TLS closing is a write too, and may block.
		c.stage = closed
		c.shut = true
		go c.closeWrite()
	}
}

// writeToSocket makes one write, with the lock released. Others go on appending to the other buffer.
func (c *connection) writeToSocket() {
	c.flushing = true
	emptied := c.written[:0]
	c.written = c.unwritten
	c.unwritten = emptied
	c.mu.Unlock()

	_ = c.socket.SetWriteDeadline(time.Now().Add(stallTimeout))
	if _, err := c.socket.Write(c.written); err != nil {
		// This fails the reader's next read, and the reader ends the connection.
		_ = c.socket.Close()
	}

	c.mu.Lock()
	c.flushing = false
	// A buffer that one burst has grown is not kept for the life of the connection.
	const maxKept = 128 << 10
	if cap(c.written) > maxKept {
		c.written = nil
	}
	c.flushed.Broadcast()
}

// makeRoom waits until the client has read enough of what it has been sent. It lets go of the
// lock meanwhile.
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
