package framed

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"google.golang.org/grpc/codes"

	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const method = "/test.Service/Echo"

// A fixture is a server that echoes. A call of "wait" does so once it is released
// or cancelled, one of "stuck" once it is released, and one of "big" with 8 KiB.
type fixture struct {
	*Server
	t                  testing.TB
	release            chan struct{}
	waiting, cancelled atomic.Int64
	refusals           atomic.Int64 // of the gate
}

type restFunc func(*Call)

func (f restFunc) Finish(call *Call) { f(call) }

func newFixture(t testing.TB, options Options) *fixture {
	f := &fixture{t: t, release: make(chan struct{})}
	options.Method, options.Handler = method, f.handle
	options.Gate = wire.NewGate(func() { f.refusals.Add(1) })
	options.Other = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = fmt.Fprintf(w, "other %d", len(body))
	})
	f.Server = NewServer(options)
	t.Cleanup(func() {
		close(f.release)
		ended, end := context.WithCancel(context.Background())
		end()
		f.Shutdown(ended)
	})
	return f
}

func (f *fixture) handle(call *Call) Rest {
	switch message := string(call.Message); message {
	case "wait", "stuck":
		return restFunc(func(call *Call) {
			var done <-chan struct{}
			if message == "wait" {
				done = call.Done()
			}
			f.waiting.Add(1)
			defer f.waiting.Add(-1)
			select {
			case <-f.release:
				call.Answer = append(call.Answer, message...)
			case <-done:
				f.cancelled.Add(1)
				call.Fail(codes.Canceled, call.Err().Error())
			}
		})
	case "big":
		call.Answer = append(call.Answer, make([]byte, 8<<10)...)
	case "fail":
		call.Fail(codes.InvalidArgument, "100% \"é\"\r\n"+strings.Repeat("x", 20000))
	default:
		call.Answer = append(call.Answer, message...)
	}
	return nil
}

type client struct {
	*testenv.Framer
	t      testing.TB
	socket net.Conn
	out    *bufio.Writer
	lastID uint32
	heard  chan string
	ponged chan struct{}
}

func (f *fixture) connect(socket net.Conn, settings ...http2.Setting) *client {
	c := &client{t: f.t, socket: socket, out: bufio.NewWriter(socket), heard: make(chan string, 1<<10), ponged: make(chan struct{}, 1)}
	c.Framer, _ = testenv.NewFramer(c.out, socket, settings...)
	f.t.Cleanup(func() { _ = socket.Close() })
	return c
}

// pipe connects in memory, for a test on synctest's clock.
func (f *fixture) pipe(settings ...http2.Setting) *client {
	near, far := net.Pipe()
	f.start(far)
	c := f.connect(near, settings...)
	go c.listen()
	return c
}

// dial connects over loopback. The client reads nothing until it listens.
func (f *fixture) dial(settings ...http2.Setting) *client {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Must(f.t, err)
	go func() { _ = f.Serve(listener) }()
	socket, err := net.Dial("tcp", listener.Addr().String())
	testenv.Must(f.t, err)
	return f.connect(socket, settings...)
}

// listen words each answer, and each frame that ends something.
func (c *client) listen() {
	bodies := map[uint32][]byte{}
	for {
		frame, err := c.ReadFrame()
		if err != nil {
			c.heard <- "closed"
			return
		}
		id := frame.Header().StreamID
		switch f := frame.(type) {
		case *http2.DataFrame:
			if bodies[id] = append(bodies[id], f.Data()...); f.StreamEnded() {
				c.heard <- fmt.Sprintf("%d: %s", id, bodies[id])
			}
		case *http2.MetaHeadersFrame:
			if f.StreamEnded() {
				answer := bodies[id][min(len(bodies[id]), prefixSize):]
				for _, field := range f.RegularFields() {
					if strings.HasPrefix(field.Name, "grpc-") && field.Value != "0" {
						answer = append(answer, " "+field.Value...)
					}
				}
				if answer = bytes.TrimSpace(answer); len(answer) > 100 {
					answer = fmt.Appendf(nil, "%s(%d bytes)", bytes.Trim(answer[:30], "\x00x"), len(answer))
				}
				c.heard <- fmt.Sprintf("%d: %s", id, answer)
				delete(bodies, id)
			}
		case *http2.RSTStreamFrame:
			c.heard <- fmt.Sprintf("%d: %v", id, f.ErrCode)
		case *http2.WindowUpdateFrame:
			if id != 0 {
				c.heard <- fmt.Sprintf("%d: send on", id)
			}
		case *http2.GoAwayFrame:
			c.heard <- fmt.Sprintf("go away after %d: %v", f.LastStreamID, f.ErrCode)
		case *http2.PingFrame:
			if f.IsAck() {
				c.ponged <- struct{}{}
			} else {
				c.heard <- "ping"
			}
		}
	}
}

func (c *client) open(path string, headers ...string) uint32 {
	c.lastID = (c.lastID + 1) | 1
	_ = c.Open(c.lastID, c.Block(path, headers...), maxFrameSize)
	return c.lastID
}

func (c *client) send(id uint32, data []byte, last bool) {
	for ; len(data) > maxFrameSize; data = data[maxFrameSize:] {
		_ = c.WriteData(id, false, data[:maxFrameSize])
	}
	_ = c.WriteData(id, last, data)
}

func (c *client) call(message string, headers ...string) uint32 {
	id := c.open(method, headers...)
	c.send(id, testenv.Prefixed([]byte(message)), true)
	return id
}

func (c *client) next() string {
	c.t.Helper()
	_ = c.out.Flush()
	select {
	case heard := <-c.heard:
		return heard
	case <-time.After(2 * idleTimeout):
		c.t.Fatal("nothing was heard")
		return ""
	}
}

func (c *client) expect(wants ...string) {
	c.t.Helper()
	for _, want := range wants {
		if got := c.next(); got != want {
			c.t.Fatalf("heard %q, want %q", got, want)
		}
	}
}
