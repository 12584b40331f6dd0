package framed

import (
	"bufio"
	"errors"
	"io"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http2"
)

const (
	// These are the protocol's defaults.
	firstWindow  = 65535
	maxFrameSize = 16384
	// These are the most that the protocol allows.
	maxWindow   = 1<<31 - 1
	maxStreamID = 1<<31 - 1

	// connectionWindow is given back as it is used: streams are bounded one by one. It is too
	// wide to run out, or large calls would keep the small ones behind them waiting at the client.
	connectionWindow = 1 << 30
	// readBufferSize is the most that one read takes from the socket.
	readBufferSize = 32 << 10
	// A reader whose input never runs dry yields this often. That wakes a thread to poll
	// the other connections, which Go would otherwise leave for 10 ms or more.
	framesPerTurn = 1024
)

// errProtocol closes a connection whose client has broken the protocol.
const errProtocol = http2.ConnectionError(http2.ErrCodeProtocol)

// A connection is one client's socket and streams.
//
// One lock guards all its streams and its output. The lock is never held while a handler runs or
// the socket is read or written, so flush and makeRoom let go of it, and what their caller has
// seen may then have changed. For a frame, the lock is taken in onHeaders, onData, receive
// and onControl. The methods that those call to change a stream or the output expect it to be held.
type connection struct {
	server *Server
	socket net.Conn
	heard  atomic.Bool // a read has returned since the watcher last looked

	// These belong to the reader.
	framer     *http2.Framer
	block      headerBlock
	now        time.Time // of the last read, which serves for all the frames that it brought
	unreturned uint32    // bytes of the connection's window that are used and not yet given back
	waiting    []*stream // calls that go to workers when the input runs dry

	mu         sync.Mutex
	streams    map[uint32]*stream // those that are open
	spare      []*stream          // finished ones, to be used again
	lastStream uint32             // the highest that the client has opened
	live       int                // streams that are open, or whose handler or undoing has yet to end
	others     int                // those that are the other handler's
	buffered   int                // bytes that they hold of requests, and of receipts to undo
	stage      stage
	finished   chan struct{} // made once the client has gone, and closed when nothing is live

	sent    sentReceipts   // of answers that the client may yet reset
	unused  []unusedAnswer // those that wait to be undone, oldest first
	undoers int            // the goroutines that are at it
	timing  timing

	output
}

// A stage is how far a connection is on its way to closing.
type stage uint8

const (
	serving stage = iota
	warned        // a first GOAWAY has been sent, and streams are still taken
	leaving       // the second has been sent, and only the open streams are served
	closed
)

func (s stage) takesStreams() bool { return s == serving || s == warned }

func newConnection(server *Server, socket net.Conn) *connection {
	c := &connection{server: server, socket: socket, streams: map[uint32]*stream{}}
	c.init(&c.mu)
	c.block.init()
	return c
}

// serve is the reader. It returns once the socket is closed and the handlers have returned.
func (c *connection) serve() {
	gone := make(chan struct{})
	go c.watch(gone)
	defer close(gone)

	err := c.read()
	c.closeAllStreams(err)
	// These calls have been begun and count as running, so only a worker can retire them.
	c.startWaiting()
	c.hangUp()
	c.awaitHandlers()
}

// closeAllStreams follows the error that ended reading. If the client is to blame, it is told why.
func (c *connection) closeAllStreams(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if code, ok := errorCode(cause); ok {
		c.writeGoAway(c.lastStream, code)
	}
	c.stage = closed
	for _, st := range c.streams {
		c.closeStream(st)
	}
}

// awaitHandlers keeps Shutdown waiting for calls whose client has gone, which may be charges.
func (c *connection) awaitHandlers() {
	c.mu.Lock()
	live := c.live
	c.finished = make(chan struct{})
	c.mu.Unlock()
	if live > 0 {
		select {
		case <-c.finished:
		case <-c.server.alive.Done():
		}
	}
}

// errorCode returns the code for a breach of the protocol, or false for an error of the socket.
func errorCode(err error) (_ http2.ErrCode, ok bool) {
	if errors.Is(err, http2.ErrFrameTooLarge) {
		return http2.ErrCodeFrameSize, true
	}
	code, ok := errors.AsType[http2.ConnectionError](err)
	return http2.ErrCode(code), ok
}

// hangUp lets the client read what was written. Closing a socket with unread input
// would reset it, and lose that.
func (c *connection) hangUp() {
	_ = c.socket.SetDeadline(time.Now().Add(lingerTimeout))
	c.mu.Lock()
	// flush would leave the last frames to a goroutine that is writing, and they must go first.
	for c.flushing {
		c.flushed.Wait()
	}
	c.flush()
	c.mu.Unlock()
	c.closeWrite()
	_, _ = io.Copy(io.Discard, c.socket)
	_ = c.socket.Close()
}

// Read is what the framer's buffer calls when the frames that had arrived are used up. The read
// may block, so this is the last moment to act on those frames, and the one at which most of
// them can be acted on together.
func (c *connection) Read(p []byte) (int, error) {
	c.startWaiting()
	c.mu.Lock()
	c.makeRoom()
	c.flush()
	c.mu.Unlock()

	n, err := c.socket.Read(p)
	c.now = time.Now()
	c.heard.Store(true)
	return n, err
}

func (c *connection) startWaiting() {
	for _, st := range c.waiting {
		c.server.assign(st)
	}
	clear(c.waiting)
	c.waiting = c.waiting[:0]
}

// read handles frames until the socket fails or the client breaks the protocol.
func (c *connection) read() error {
	_ = c.socket.SetReadDeadline(time.Now().Add(handshakeTimeout))
	if err := c.readPreface(); err != nil {
		return err
	}
	for count := uint64(1); ; count++ {
		if count%framesPerTurn == 0 {
			runtime.Gosched()
		}
		err := c.readFrame(count == 1)
		if err == nil {
			continue
		}
		// The fault of one stream ends only that stream.
		fault, ok := errors.AsType[http2.StreamError](err)
		if !ok {
			return err
		}
		c.mu.Lock()
		c.reset(fault.StreamID, fault.Code)
		c.mu.Unlock()
	}
}

// readPreface reads the bytes that every client opens with, and sets up the framer for the rest.
func (c *connection) readPreface() error {
	in := bufio.NewReaderSize(c, readBufferSize)
	preface := make([]byte, len(http2.ClientPreface))
	if _, err := io.ReadFull(in, preface); err != nil {
		return err
	}
	if string(preface) != http2.ClientPreface {
		return errProtocol
	}
	// The framer only reads, and what it returns is valid only until the next frame.
	c.framer = http2.NewFramer(nil, in)
	c.framer.SetMaxReadFrameSize(maxFrameSize)
	c.framer.SetReuseFrames()
	return nil
}

// readFrame reads and handles one frame.
func (c *connection) readFrame(first bool) error {
	frame, err := c.framer.ReadFrame()
	if err != nil {
		return err
	}
	if first {
		// The handshake ends with the client's settings. From there the watcher keeps the time.
		if frame.Header().Type != http2.FrameSettings {
			return errProtocol
		}
		_ = c.socket.SetReadDeadline(time.Time{})
	}

	switch f := frame.(type) {
	case *http2.HeadersFrame:
		c.block.begin(f)
		return c.onHeaders(f.HeaderBlockFragment(), f.HeadersEnded())
	case *http2.ContinuationFrame:
		// The framer has checked that it follows the block that it continues.
		return c.onHeaders(f.HeaderBlockFragment(), f.HeadersEnded())
	case *http2.DataFrame:
		return c.onData(f)
	default:
		return c.onControl(frame)
	}
}
