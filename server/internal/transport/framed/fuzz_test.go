package framed

import (
	"bytes"
	"io"
	"net"
	"testing"
	"testing/synctest"

	"golang.org/x/net/http2"

	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// FuzzConnection checks that no input panics, hangs or leaks, and that what is
// written back is whole frames.
func FuzzConnection(f *testing.F) {
	for _, session := range []func(*client){
		func(c *client) { c.call("echo", "grpc-timeout", "1S"); c.call("fail"); c.call("big") },
		func(c *client) { _ = c.WriteRSTStream(c.call("wait"), http2.ErrCodeCancel); c.call("wait") },
		func(c *client) { c.send(c.open("/other"), []byte("body"), true); _ = c.WritePing(false, [8]byte{}) },
		func(c *client) {
			_ = c.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 3})
			_ = c.Open(1, c.Block(method), 7)
			_ = c.WriteDataPadded(1, false, testenv.Prefixed([]byte("big"))[:6], []byte{0, 0})
			_ = c.WriteData(1, true, []byte("ig"))
			_ = c.WriteWindowUpdate(1, 9000)
		},
		func(c *client) { c.send(c.open(method), testenv.Prefixed(make([]byte, 70000))[:33000], false) },
	} {
		var sent bytes.Buffer
		c := new(client)
		c.Framer, _ = testenv.NewFramer(&sent, nil)
		session(c)
		f.Add(sent.Bytes()[len(http2.ClientPreface):])
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		synctest.Test(t, func(t *testing.T) {
			server := newFixture(t, Options{KeepHeaders: len(input)%2 == 0})
			near, far := net.Pipe()
			c := newConnection(server.Server, far)
			go c.serve()
			var output bytes.Buffer
			go func() { _, _ = io.Copy(&output, near) }()
			_, _ = near.Write(append([]byte(http2.ClientPreface), input...))
			synctest.Wait()
			_ = near.Close()
			synctest.Wait()

			// Only these can still be running.
			if stuck := int(server.waiting.Load()); c.live != stuck || stuck == 0 && c.buffered != 0 || c.withheld != 0 || c.others != 0 {
				t.Errorf("left %d streams, %d of them others, and %d and %d bytes", c.live, c.others, c.buffered, c.withheld)
			}
			for range 64 - server.waiting.Load() {
				if server.Gate.NewTurn().Start(wire.FirstWindow) != nil {
					t.Fatal("a turn at the gate was not ended")
				}
			}
			reader, _ := testenv.NewFramer(io.Discard, &output)
			for output.Len() > 0 {
				if _, err := reader.ReadFrame(); err != nil {
					t.Fatalf("the server wrote a bad frame: %v", err)
				}
			}
		})
	})
}
