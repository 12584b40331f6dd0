package load

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

const (
	// maxOpen is Envoy's default circuit breaker. A scheduled call past it fails.
	maxOpen = 1024
	// maxSilence is how long the server may send nothing before its open calls fail.
	maxSilence = 5 * time.Second
	bufferSize = 1 << 16

	// The server is given a window for its answers that they cannot fill, and it is topped up now and then.
	firstWindow = 1 << 30
	topUpAfter  = 1 << 20
)

// An answer starts with its overall_code, which is field 1 and a varint of one byte.
const (
	overallCodeTag = 1 << 3
	codeOK         = 1
	codeOverLimit  = 2
)

// A connection sends its part of a plan. One goroutine reads the answers, and sends a new call
// for each. If the plan has a Rate, a second goroutine sends the calls instead.
//
// Errors from single writes are ignored, since they stick in the buffer and show when it is flushed.
type connection struct {
	Plan // a copy, whose Rate is set to 0 when the schedule is over
	Result
	end time.Time

	mu      sync.Mutex // between the reader and a schedule
	out     *bufio.Writer
	framer  *http2.Framer
	headers [2][]byte       // for the first call, and the rest
	message []byte          // reused for each call
	open    map[uint32]call // by stream
	sent    int             // calls, not counting those that follow up
	streams int
	unacked uint32 // bytes of answers since the window was last topped up
}

type call struct {
	sent       time.Time
	code       byte // the answer's overall_code, or 0 until it comes
	isFollowUp bool
	// followUp is the message to send once the call has ended, if the plan has one.
	followUp []byte
}

// drive makes one connection, and returns what came of its calls.
func drive(plan Plan, start time.Time) (Result, error) {
	addr, err := net.ResolveTCPAddr("tcp", plan.Addr)
	if err != nil || !addr.IP.IsLoopback() {
		return Result{}, errors.New("load goes to loopback addresses only")
	}
	socket, err := net.DialTCP("tcp", nil, addr)
	if err != nil {
		return Result{}, err
	}
	defer socket.Close()
	in := bufio.NewReaderSize(deadlineReader{socket}, bufferSize)
	c := &connection{
		Plan:    plan,
		end:     start.Add(plan.Duration),
		out:     bufio.NewWriterSize(socket, bufferSize),
		open:    map[uint32]call{},
		headers: envoyHeaders(),
	}
	c.framer = http2.NewFramer(c.out, in)
	c.framer.SetReuseFrames()
	_, _ = c.out.WriteString(http2.ClientPreface)
	_ = c.framer.WriteSettings()
	_ = c.framer.WriteWindowUpdate(0, firstWindow)

	// A schedule too sends its first call here.
	for range max(c.InFlight, 1) {
		c.send(time.Now())
	}
	var schedule sync.WaitGroup
	if c.Rate > 0 {
		schedule.Go(func() { c.keepSchedule(start) })
	}
	err = c.read(in)
	_ = socket.Close() // frees a schedule that is stuck writing
	schedule.Wait()
	// A server that falls silent is something to measure, and no fault of the run.
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.Failed += len(c.open)
		return c.Result, nil
	}
	return c.Result, err
}

// A deadlineReader gives up on a server that is silent for maxSilence.
type deadlineReader struct{ net.Conn }

func (r deadlineReader) Read(b []byte) (int, error) {
	if err := r.SetDeadline(time.Now().Add(maxSilence)); err != nil {
		return 0, err
	}
	return r.Conn.Read(b)
}

// envoyHeaders encodes the headers that Envoy sends, twice. The first block fills the
// server's HPACK table, and the second refers to it, so it does for every later call.
func envoyHeaders() (blocks [2][]byte) {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for i := range blocks {
		for _, h := range [][2]string{
			{":method", "POST"}, {":scheme", "http"}, {":authority", "ratelimit"},
			{":path", "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"},
			{"te", "trailers"}, {"grpc-timeout", "5000m"}, {"content-type", "application/grpc"},
			{"x-envoy-internal", "true"}, {"x-forwarded-for", "127.0.0.1"}, {"x-envoy-expected-rq-timeout-ms", "5000"},
		} {
			_ = encoder.WriteField(hpack.HeaderField{Name: h[0], Value: h[1]})
		}
		blocks[i] = bytes.Clone(block.Bytes())
		block.Reset()
	}
	return blocks
}

// more reports whether the plan has further calls for this connection.
func (c *connection) more(now time.Time) bool {
	if c.Calls > 0 {
		return c.sent < c.Calls/c.Connections
	}
	return now.Before(c.end)
}

func (c *connection) send(now time.Time) {
	c.message = prefixed(c.message, c.Messages)
	c.openStream(c.message, call{sent: now})
	c.sent++
}

func (c *connection) openStream(message []byte, what call) {
	id := uint32(2*c.streams + 1) // a client's streams have odd numbers
	_ = c.framer.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: c.headers[min(c.streams, 1)], EndHeaders: true})
	_ = c.framer.WriteData(id, true, message)
	c.open[id] = what
	c.streams++
}

// keepSchedule sends what is due each millisecond. If the server holds it up, it
// catches up afterwards, so a stall is not hidden.
func (c *connection) keepSchedule(start time.Time) {
	ticker := time.NewTicker(time.Millisecond)
	defer ticker.Stop()
	handled := 1 // drive has sent the first
	for range ticker.C {
		c.mu.Lock()
		now := time.Now()
		due := now.Sub(start).Seconds() * float64(c.Rate) / float64(c.Connections)
		for float64(handled) < due {
			if len(c.open) < maxOpen {
				c.send(now)
			} else {
				c.Failed++
			}
			handled++
		}
		more := c.more(now)
		if !more {
			// The reader may be waiting with no call open. The answer to a ping wakes it, to find that it is done.
			_ = c.framer.WritePing(false, [8]byte{})
			c.Rate = 0
		}
		err := c.out.Flush()
		c.mu.Unlock()
		if !more || err != nil {
			return
		}
	}
}

// read handles frames until no call is open and none is still to be scheduled.
func (c *connection) read(in *bufio.Reader) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.open) > 0 || c.Rate > 0 {
		// Flushing only before a wait puts the calls that follow a batch of answers in one write.
		if in.Buffered() == 0 {
			if err := c.out.Flush(); err != nil {
				return err
			}
		}
		// The schedule can send while this waits.
		c.mu.Unlock()
		frame, err := c.framer.ReadFrame()
		c.mu.Lock()
		if err != nil {
			return err
		}
		if err := c.handle(frame); err != nil {
			return err
		}
	}
	return nil
}

func (c *connection) handle(frame http2.Frame) error {
	switch f := frame.(type) {
	case *http2.DataFrame:
		return c.handleData(f)
	case *http2.HeadersFrame:
		if f.StreamEnded() {
			c.finish(f.StreamID)
		}
	case *http2.RSTStreamFrame:
		c.finish(f.StreamID)
	case *http2.SettingsFrame:
		if !f.IsAck() {
			return c.framer.WriteSettingsAck()
		}
	case *http2.PingFrame:
		if !f.IsAck() {
			return c.framer.WritePing(true, f.Data)
		}
	case *http2.GoAwayFrame:
		return fmt.Errorf("GOAWAY %v %s", f.ErrCode, f.DebugData())
	}
	return nil
}

func (c *connection) handleData(f *http2.DataFrame) error {
	data := f.Data()
	open := c.open[f.StreamID]
	// Once a call has its code, further frames are the rest of a long answer.
	if open.code == 0 && len(data) > prefixSize+1 && data[prefixSize] == overallCodeTag {
		open.code = data[prefixSize+1]
		if c.FollowUp != nil && !open.isFollowUp && open.code == codeOK {
			open.followUp = prefixed(nil, func(b []byte) []byte { return c.FollowUp(b, data) })
		}
		c.open[f.StreamID] = open
	}
	c.unacked += f.Length
	if c.unacked <= topUpAfter {
		return nil
	}
	err := c.framer.WriteWindowUpdate(0, c.unacked)
	c.unacked = 0
	return err
}

// finish counts a call that has ended, and sends another if calls are to be kept in flight.
func (c *connection) finish(id uint32) {
	done, ok := c.open[id]
	if !ok {
		return
	}
	delete(c.open, id)
	if done.followUp != nil {
		c.openStream(done.followUp, call{sent: done.sent, isFollowUp: true})
		return
	}
	now := time.Now()
	c.Latencies = append(c.Latencies, now.Sub(done.sent))
	switch done.code {
	case codeOK:
		c.OK++
	case codeOverLimit:
		c.Over++
	default:
		c.Failed++
	}
	if c.InFlight > 0 && c.more(now) {
		c.send(now)
	}
}
