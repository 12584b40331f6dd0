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

// maxOpen is Envoy's default circuit breaker. A scheduled call past it fails.
const maxOpen = 1024

// A connection's write errors stick in its buffer, and show when it is flushed.
type connection struct {
	Plan
	Result
	end time.Time

	mu      sync.Mutex // between the reader and a schedule
	out     *bufio.Writer
	framer  *http2.Framer
	headers [2][]byte // for the first call, and the rest
	message []byte
	open    map[uint32]call
	sent    int
	unacked uint32
}

type call struct {
	sent time.Time
	code byte
}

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
	in := bufio.NewReaderSize(patientReader{socket}, 1<<16)
	c := &connection{Plan: plan, end: start.Add(plan.Duration), out: bufio.NewWriterSize(socket, 1<<16), open: map[uint32]call{}, headers: envoyHeaders()}
	c.framer = http2.NewFramer(c.out, in)
	c.framer.SetReuseFrames()
	_, _ = c.out.WriteString(http2.ClientPreface)
	_, _ = c.framer.WriteSettings(), c.framer.WriteWindowUpdate(0, 1<<30)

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
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.Failed, err = c.Failed+len(c.open), nil
	}
	return c.Result, err
}

// A patientReader gives up on a server that falls silent, whose open calls fail.
type patientReader struct{ net.Conn }

func (r patientReader) Read(b []byte) (int, error) {
	if err := r.SetDeadline(time.Now().Add(5 * time.Second)); err != nil {
		return 0, err
	}
	return r.Conn.Read(b)
}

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

func (c *connection) more(now time.Time) bool {
	if c.Calls > 0 {
		return c.sent < c.Calls/c.Connections
	}
	return now.Before(c.end)
}

func (c *connection) send(now time.Time) {
	id := uint32(2*c.sent + 1)
	c.message = frame(c.message, c.Messages)
	_ = c.framer.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: c.headers[min(c.sent, 1)], EndHeaders: true})
	_ = c.framer.WriteData(id, true, c.message)
	c.open[id], c.sent = call{sent: now}, c.sent+1
}

// keepSchedule sends what is due each millisecond. If the server holds it up, it
// catches up afterwards, so a stall is not hidden.
func (c *connection) keepSchedule(start time.Time) {
	ticker := time.NewTicker(time.Millisecond)
	defer ticker.Stop()
	for due := 1; ; {
		<-ticker.C
		c.mu.Lock()
		now := time.Now()
		for ; float64(due) < now.Sub(start).Seconds()*float64(c.Rate)/float64(c.Connections); due++ {
			if len(c.open) < maxOpen {
				c.send(now)
			} else {
				c.Failed++
			}
		}
		more := c.more(now)
		if !more {
			_ = c.framer.WritePing(false, [8]byte{}) // its answer wakes the reader
			c.Rate = 0
		}
		err := c.out.Flush()
		c.mu.Unlock()
		if !more || err != nil {
			return
		}
	}
}

func (c *connection) read(in *bufio.Reader) (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for err == nil && (len(c.open) > 0 || c.Rate > 0) {
		if in.Buffered() == 0 {
			if err := c.out.Flush(); err != nil {
				return err
			}
		}
		c.mu.Unlock()
		frame, fault := c.framer.ReadFrame()
		c.mu.Lock()
		if err = fault; err == nil {
			err = c.handle(frame)
		}
	}
	return err
}

func (c *connection) handle(frame http2.Frame) error {
	switch f := frame.(type) {
	case *http2.DataFrame:
		// After the prefix comes field 1, overall_code.
		if data, open := f.Data(), c.open[f.StreamID]; len(data) > 6 && data[5] == 8 && open.code == 0 {
			c.open[f.StreamID] = call{open.sent, data[6]}
		}
		if c.unacked += f.Length; c.unacked > 1<<20 {
			defer func() { c.unacked = 0 }()
			return c.framer.WriteWindowUpdate(0, c.unacked)
		}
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

func (c *connection) finish(id uint32) {
	done, ok := c.open[id]
	if !ok {
		return
	}
	delete(c.open, id)
	now := time.Now()
	c.Latencies = append(c.Latencies, now.Sub(done.sent))
	switch done.code {
	case 1:
		c.OK++
	case 2:
		c.Over++
	default:
		c.Failed++
	}
	if c.InFlight > 0 && c.more(now) {
		c.send(now)
	}
}
