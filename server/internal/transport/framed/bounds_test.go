package framed

import (
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"
	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"

	"math"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// liveHeap is the least of a few readings, since each also counts the garbage that a server
// which is still at work makes meanwhile.
func liveHeap() int {
	least := math.MaxInt
	for range 5 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		least = min(least, int(stats.HeapAlloc))
	}
	return least
}

// Each client does one thing over and over. Without its bound, that would hold
// several times the memory that it is allowed.
func TestWhatAClientCanGrowIsBounded(t *testing.T) {
	padding, half := strings.Repeat("p", 2000), testenv.Prefixed(make([]byte, 60000))[:30000]
	for _, tc := range []struct {
		name             string
		times, megabytes int
		deaf             bool // it reads nothing
		step             func(*client)
	}{
		{"open streams", 8 * maxStreams, 16, false, func(c *client) { c.open(method) }},
		{"streams of the other handler", 8 * maxOtherStreams, 12, false, func(c *client) { c.open("/other") }},
		{"streams reset at once", 8 * maxStreams, 24, false, func(c *client) { _ = c.WriteRSTStream(c.call("stuck"), http2.ErrCodeCancel) }},
		{"half-sent calls", 3000, 20, false, func(c *client) { c.send(c.open(method), half, false) }},
		{"half-sent calls of the other handler", 2000, 24, false, func(c *client) { c.send(c.open("/other"), half, false) }},
		{"kept headers", 20000, 16, false, func(c *client) { c.open(method, "padding", padding+time.Now().String()) }},
		{"answers that the window holds back", maxStreams, 32, false, func(c *client) { c.call("big") }},
		{"unread answers", 20000, 6, true, func(c *client) {
			_ = c.WriteWindowUpdate(0, 9000)
			c.call("big")
		}},
		{"unread acknowledgements of pings", 4 << 20, 4, true, func(c *client) { _ = c.WritePing(false, [8]byte{}) }},
		{"unread acknowledgements of settings", 4 << 20, 4, true, func(c *client) { _ = c.WriteSettings() }},
	} {
		t.Run(tc.name, func(t *testing.T) {
			f := newFixture(t, Options{KeepHeaders: true})
			c := f.dial()
			before, done := liveHeap(), make(chan struct{})
			if !tc.deaf {
				go c.listen()
				go func() {
					defer close(done)
					for heard := range c.heard {
						if heard == "closed" || strings.HasPrefix(heard, "go away") {
							return
						}
					}
				}()
			}
			for i := range tc.times {
				// A server that has stopped reading shows as a write that does not end.
				if tc.deaf && i%256 == 0 {
					if _ = c.socket.SetWriteDeadline(time.Now().Add(300 * time.Millisecond)); c.out.Flush() != nil {
						break
					}
				}
				tc.step(c)
			}
			if !tc.deaf {
				// Once this is answered, all before it has been read.
				_ = c.WritePing(false, [8]byte{})
				_ = c.out.Flush()
				<-c.ponged
			}
			if grown := liveHeap() - before; grown > tc.megabytes<<20 {
				t.Errorf("the heap grew by %d MB, want at most %d", grown>>20, tc.megabytes)
			}
			select {
			case <-done:
				t.Error("the connection was closed")
			default:
			}
			other := f.dial()
			go other.listen()
			other.call("served")
			other.expect("1: served")
		})
	}
}

func TestEndlessHeadersEndTheConnection(t *testing.T) {
	for name, fragment := range map[string][]byte{"empty": nil, "indexed": {0x83}} {
		t.Run(name, func(t *testing.T) {
			c := newFixture(t, Options{}).dial()
			go c.listen()
			_ = c.WriteHeaders(http2.HeadersFrameParam{StreamID: 1})
			for range 20000 {
				_ = c.WriteContinuation(1, false, fragment)
			}
			c.expect("go away after 0: ENHANCE_YOUR_CALM", "closed")
		})
	}
}

func TestAMessageSentByteByByteHoldsLittleOfTheOtherHandler(t *testing.T) {
	inBubble(t, Options{}, func(f *fixture, c *client) {
		other := grpc.NewServer()
		healthv1.RegisterHealthServer(other, health.NewServer())
		f.Other = other
		// One unknown field, of 3,000 bytes.
		message := testenv.Prefixed(append([]byte{0x12, 0xb8, 0x17}, make([]byte, 3000)...))
		before, id := liveHeap(), c.open(healthv1.Health_Check_FullMethodName)
		for i := range len(message) - 1 {
			c.send(id, message[i:i+1], false)
			_ = c.out.Flush()
			synctest.Wait()
		}
		if grown := liveHeap() - before; grown > 2<<20 {
			t.Errorf("the heap grew by %d MB", grown>>20)
		}
		c.send(id, message[len(message)-1:], true)
		c.expect("1: \x08\x01")
	})
}

func TestMessagesSentToABlockedHandlerHoldLittleOfIt(t *testing.T) {
	inBubble(t, Options{}, func(f *fixture, c *client) {
		other := grpc.NewServer()
		reflection.Register(other)
		f.Other = other
		// Each asks for the list of services, from a host with a long name.
		message := testenv.Prefixed([]byte("\x0a\x3c" + strings.Repeat("h", 60) + "\x3a\x00"))
		before, id := liveHeap(), c.open("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo")
		for range firstWindow / len(message) {
			c.send(id, message, false)
			_ = c.out.Flush()
			synctest.Wait()
		}
		if grown := liveHeap() - before; grown > 2<<20 {
			t.Errorf("the heap grew by %d MB", grown>>20)
		}
		_ = c.WriteWindowUpdate(0, 1<<20)
		_ = c.WriteWindowUpdate(id, 1<<20)
		_ = c.out.Flush()
		synctest.Wait()
		c.send(id, nil, true)
		if heard := c.next(); !strings.HasSuffix(heard, " bytes)") {
			t.Errorf("heard %q, want the answers", heard)
		}
	}, http2.Setting{ID: http2.SettingInitialWindowSize})
}
