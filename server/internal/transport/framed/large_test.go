package framed

import (
	"fmt"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// refusing are options whose answer at a bound names the bound.
var refusing = Options{Refuse: func(cause error) []byte {
	return []byte(map[error]string{ErrFull: "full", wire.ErrBusy: "busy", wire.ErrTooLarge: "too large"}[cause])
}}

func TestACallWithNoRoomIsAnsweredOnceItHasAllCome(t *testing.T) {
	inBubble(t, refusing, func(f *fixture, c *client) {
		message := testenv.Prefixed(make([]byte, wire.FirstWindow-prefixSize))
		const fit = 64
		for range fit {
			c.send(c.open(method), message[:maxFrameSize], false)
		}
		id := c.open(method)
		c.send(id, message[:maxFrameSize], false)
		c.expect(fmt.Sprint(id, ": send on"))
		c.expect(fmt.Sprint(c.call("small"), ": small"))
		c.send(id, message[maxFrameSize:], true)
		c.expect(fmt.Sprint(id, ": busy"))
		if counted := f.refusals.Load(); counted != 1 {
			t.Errorf("%d refusals were counted", counted)
		}
	})
}

func TestACallThatWaitsTooLongToBeSentIsAnswered(t *testing.T) {
	inBubble(t, refusing, func(_ *fixture, c *client) {
		message := testenv.Prefixed(make([]byte, wire.MaxCallSize))
		for range 2 {
			id := c.open(method)
			c.send(id, message[:maxFrameSize], false)
			c.expect(fmt.Sprint(id, ": send on"))
		}
		id := c.open(method, "grpc-timeout", "400m")
		c.send(id, message[:maxFrameSize], false)
		c.after(200*time.Millisecond, 200*time.Millisecond, "5: send on")
		c.send(id, message[maxFrameSize:], true)
		c.expect("5: busy")
	})
}

func TestACallPastTheLargestIsAnswered(t *testing.T) {
	inBubble(t, refusing, func(_ *fixture, c *client) {
		c.send(c.open(method), testenv.Prefixed(make([]byte, wire.MaxCallSize+1)), true)
		c.expect("1: send on", "1: too large")
	})
}

func TestACallOnAFullConnectionIsAnswered(t *testing.T) {
	inBubble(t, refusing, func(_ *fixture, c *client) {
		for range maxStreams {
			c.open(method)
		}
		c.expect(fmt.Sprint(c.call("more"), ": full"))
	})
}
