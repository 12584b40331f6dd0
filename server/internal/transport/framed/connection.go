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
	// These are the protocol's defaults, which this end keeps.
	firstWindow  = 65535
	maxFrameSize = 16384
	maxWindow    = 1<<31 - 1
	// connectionWindow is given back as it is used: streams are bounded one by one.
	connectionWindow = 16 << 20
	// A reader whose input never runs dry yields this often. That wakes a thread to poll
	// the other connections, which Go would otherwise leave for 10 ms or more.
	framesPerTurn = 1024
)

type connection struct {
	server *Server
	socket net.Conn
	heard  atomic.Bool // since the watcher last looked

	// These belong to the reading goroutine.
	framer     *http2.Framer
	block      headerBlock
	now        time.Time // of the last read
	unreturned uint32    // of the connection's window
	waiting    []*stream // for a worker

	mu         sync.Mutex
	streams    map[uint32]*stream
	spare      []*stream
	lastStream uint32
	live       int // streams that are open, or whose handler is running
	others     int // those that are the other handler's
	buffered   int // bytes that they hold of requests
	stage      stage
	finished   chan struct{} // made once the client has gone, and closed when nothing is live
	output
}

type stage uint8

const (
	serving stage = iota
	warned        // by a first GOAWAY, which still takes streams
	leaving       // after the second
	closed
)

func newConnection(server *Server, socket net.Conn) *connection {
	c := &connection{server: server, socket: socket, streams: map[uint32]*stream{}}
	c.init(&c.mu)
	c.block.init()
	return c
}

func (c *connection) serve() {
	gone := make(chan struct{})
	go c.watch(gone)
	defer close(gone)

	err := c.read()
	c.mu.Lock()
	if code, isProtocols := errorCode(err); isProtocols {
		c.writeGoAway(c.lastStream, code)
	}
	c.stage = closed
	for _, st := range c.streams {
		c.closeStream(st)
	}
	c.mu.Unlock()
	c.startWaiting()
	c.hangUp()
	c.awaitHandlers()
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
	for c.flushing {
		c.flushed.Wait()
	}
	c.flush()
	c.mu.Unlock()
	c.closeWrite()
	_, _ = io.Copy(io.Discard, c.socket)
	_ = c.socket.Close()
}

// Read is called when the frames that had arrived are used up.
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

func (c *connection) read() error {
	_ = c.socket.SetReadDeadline(time.Now().Add(handshakeTimeout))
	in, preface := bufio.NewReaderSize(c, 32<<10), make([]byte, len(http2.ClientPreface))
	if _, err := io.ReadFull(in, preface); err != nil {
		return err
	} else if string(preface) != http2.ClientPreface {
		return http2.ConnectionError(http2.ErrCodeProtocol)
	}
	c.framer = http2.NewFramer(nil, in)
	c.framer.SetMaxReadFrameSize(maxFrameSize)
	c.framer.SetReuseFrames()

	for count := uint64(1); ; count++ {
		if count%framesPerTurn == 0 {
			runtime.Gosched()
		}
		frame, err := c.framer.ReadFrame()
		if count == 1 && err == nil {
			if frame.Header().Type != http2.FrameSettings {
				return http2.ConnectionError(http2.ErrCodeProtocol)
			}
			_ = c.socket.SetReadDeadline(time.Time{})
		}
		if err == nil {
			err = c.handle(frame)
		}
		if err == nil {
			continue
		}
		fault, ok := errors.AsType[http2.StreamError](err)
		if !ok {
			return err
		}
		c.mu.Lock()
		c.reset(fault.StreamID, fault.Code)
		c.mu.Unlock()
	}
}

func (c *connection) handle(frame http2.Frame) error {
	switch f := frame.(type) {
	case *http2.HeadersFrame:
		c.block.begin(f)
		return c.onHeaders(f.HeaderBlockFragment(), f.HeadersEnded())
	case *http2.ContinuationFrame:
		return c.onHeaders(f.HeaderBlockFragment(), f.HeadersEnded())
	case *http2.DataFrame:
		return c.onData(f)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	id := frame.Header().StreamID
	switch f := frame.(type) {
	case *http2.SettingsFrame:
		return c.onSettings(f)
	case *http2.PingFrame:
		if !f.IsAck() {
			c.writeFrame(http2.FramePing, http2.FlagPingAck, 0, f.Data[:])
		} else if f.Data == drainPing {
			c.leave()
		}
	case *http2.WindowUpdateFrame:
		if id > c.lastStream {
			return http2.ConnectionError(http2.ErrCodeProtocol)
		}
		return c.onWindowUpdate(id, int64(f.Increment))
	case *http2.RSTStreamFrame:
		if id > c.lastStream {
			return http2.ConnectionError(http2.ErrCodeProtocol)
		}
		if st := c.streams[id]; st != nil {
			c.closeStream(st)
		}
	case *http2.PriorityFrame:
		if f.StreamDep == id {
			return http2.StreamError{StreamID: id, Code: http2.ErrCodeProtocol}
		}
	case *http2.PushPromiseFrame:
		return http2.ConnectionError(http2.ErrCodeProtocol)
	}
	return nil
}

func (c *connection) onSettings(f *http2.SettingsFrame) error {
	if f.IsAck() {
		return nil
	}
	before := c.streamWindow
	err := f.ForeachSetting(func(setting http2.Setting) error {
		if setting.ID == http2.SettingInitialWindowSize {
			c.streamWindow = int64(setting.Val)
		}
		return setting.Valid()
	})
	if err != nil {
		return err
	}
	if c.writeFrame(http2.FrameSettings, http2.FlagSettingsAck, 0, nil); c.streamWindow > before {
		c.sendBlocked()
	}
	return nil
}
