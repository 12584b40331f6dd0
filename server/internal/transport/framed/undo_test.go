package framed

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"
)

// An undoFixture gives a receipt to each call that starts with "r", and to one that waits.
type undoFixture struct {
	*fixture
	mu     sync.Mutex
	undone []string
	// storeBack is closed to end the undoing of receipts that start with "r slow".
	storeBack chan struct{}
}

func withUndoFixture(t *testing.T, test func(*undoFixture)) {
	synctest.Test(t, func(t *testing.T) {
		f := &undoFixture{storeBack: make(chan struct{})}
		f.fixture = newFixture(t, Options{Undo: f.undo})
		f.Handler = func(call *Call) Rest {
			if message := string(call.Message); message == "wait" || strings.HasPrefix(message, "r") {
				call.Receipt = append(call.Receipt, message...)
				call.Refundable = message != "r places"
			}
			if len(call.Message) > 100 {
				return nil // with an empty answer, which needs little of the client's window
			}
			return f.handle(call)
		}
		test(f)
	})
}

func (f *undoFixture) undo(receipt string, hungUp bool) {
	if strings.HasPrefix(receipt, "r slow") {
		<-f.storeBack
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.undone = append(f.undone, fmt.Sprintf("%.10s %t", receipt, hungUp))
}

func (f *undoFixture) connect(settings ...http2.Setting) *client {
	c := f.pipe(settings...)
	_ = c.WriteWindowUpdate(0, 1<<30)
	return c
}

// answerPings does so until the server stops, and returns how many there were.
func (c *client) answerPings() (pings int) {
	for {
		c.pause(5 * time.Millisecond)
		if !c.answerPing() {
			return pings
		}
		pings++
	}
}

// answerPing passes over all else that has been heard.
func (c *client) answerPing() (pinged bool) {
	c.pause(0)
	for len(c.heard) > 0 {
		if <-c.heard == "ping" {
			pinged = true
			_ = c.WritePing(true, timingPing)
		}
	}
	return pinged
}

// timed returns a client that has just been pinged, and has answered.
func (f *undoFixture) timed() *client {
	c := f.connect()
	c.call("r", "grpc-timeout", "20m")
	c.answerPing()
	return c
}

// pause sends what has been written, and lets time pass on synctest's clock.
func (c *client) pause(length time.Duration) {
	_ = c.out.Flush()
	time.Sleep(length)
	synctest.Wait()
}

func (f *undoFixture) takeUndone(c *client) (undone []string) {
	c.pause(0)
	f.mu.Lock()
	defer f.mu.Unlock()
	undone = f.undone
	f.undone = nil
	return undone
}

func (f *undoFixture) expectUndone(c *client, want ...string) {
	f.t.Helper()
	if got := f.takeUndone(c); !slices.Equal(got, want) {
		f.t.Errorf("undid %q, want %q", got, want)
	}
}

func TestOnlyAnEarlyResetIsAHangUp(t *testing.T) {
	withUndoFixture(t, func(f *undoFixture) {
		for _, message := range []string{"r", "wait"} {
			for _, code := range []http2.ErrCode{http2.ErrCodeNo, http2.ErrCodeInternal, http2.ErrCodeCancel} {
				for after, hungUp := range map[time.Duration]bool{0: true, 14: true, 15: false, 20: false} {
					c := f.timed()
					id := c.call(message, "grpc-timeout", "20m")
					c.pause(after * time.Millisecond)
					_ = c.WriteRSTStream(id, code)
					_ = c.WriteRSTStream(id, code)
					f.expectUndone(c, fmt.Sprint(message, " ", hungUp))
				}
			}
		}

		c := f.connect()
		id := c.call("wait")
		c.pause(time.Minute)
		_ = c.WriteRSTStream(id, http2.ErrCodeCancel)
		f.expectUndone(c, "wait true")
	})
}

func TestAnAnswerThatMayHaveBeenUsedIsNotUndone(t *testing.T) {
	withUndoFixture(t, func(f *undoFixture) {
		c := f.connect()
		_ = c.WriteRSTStream(c.call("no receipt"), http2.ErrCodeCancel)
		_ = c.WriteRSTStream(c.call("r"), http2.ErrCodeStreamClosed)
		c.call("r")
		f.expectUndone(c)
		_ = c.socket.Close()
		f.expectUndone(c)
	})
}

func TestAnAnswerThatWasNeverWholeIsUndoneInDoubt(t *testing.T) {
	withUndoFixture(t, func(f *undoFixture) {
		c := f.connect(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 1})
		c.call("r blocked")
		c.pause(stallTimeout + 2*lookInterval)
		f.expectUndone(c, "r blocked false")

		_ = c.WriteRSTStream(c.call("wait"), http2.ErrCodeProtocol)
		f.expectUndone(c, "wait false")

		c.call("wait")
		f.expectUndone(c)
		_ = c.socket.Close()
		f.expectUndone(c, "wait false")
	})
}

// Whichever end has stalled, a call then comes together with the reset of its timeout.
func TestACallOfUnknownAgeIsInDoubt(t *testing.T) {
	withUndoFixture(t, func(f *undoFixture) {
		c := f.connect()
		callAndReset := func() { _ = c.WriteRSTStream(c.call("r", "grpc-timeout", "20m"), http2.ErrCodeInternal) }

		// Nothing is known on a new connection, and an answer to no ping proves nothing.
		_ = c.WritePing(true, timingPing)
		callAndReset()
		f.expectUndone(c, "r false")

		// An answer that is late tells only of the time when its ping was sent.
		c.pause(20 * time.Millisecond)
		c.answerPing()
		callAndReset()
		f.expectUndone(c, "r false")

		c.answerPing()
		callAndReset()
		f.expectUndone(c, "r true")

		c.pause(20 * time.Millisecond)
		callAndReset()
		f.expectUndone(c, "r false")
	})
}

func TestAHangUpEarlyInALongWaitNeedsNoPing(t *testing.T) {
	withUndoFixture(t, func(f *undoFixture) {
		for _, test := range []struct {
			timeout string
			after   time.Duration
			hungUp  bool
		}{{"10S", time.Second, true}, {"10S", 0, false}, {"10S", 6 * time.Second, false}, {"900m", 200 * time.Millisecond, false}} {
			c := f.connect()
			id := c.call("wait", "grpc-timeout", test.timeout)
			c.pause(test.after)
			_ = c.WriteRSTStream(id, http2.ErrCodeInternal)
			f.expectUndone(c, fmt.Sprint("wait ", test.hungUp))
		}
	})
}

func TestPingsAreSentOnlyWhileTheyMatter(t *testing.T) {
	withUndoFixture(t, func(f *undoFixture) {
		c := f.connect()
		expectPings := func(want int) {
			t.Helper()
			if got := c.answerPings(); got != want {
				t.Errorf("there were %d pings, want %d", got, want)
			}
		}
		c.call("no receipt", "grpc-timeout", "20m")
		c.call("r places", "grpc-timeout", "20m")
		c.call("r with no timeout")
		expectPings(0)

		var last uint32
		for range 100 {
			last = c.call("r", "grpc-timeout", "20m")
		}
		// The first ping is sent before the later calls.
		expectPings(1 + pingsAfterCall)

		_ = c.WriteRSTStream(last, http2.ErrCodeCancel)
		expectPings(pingsAfterReset)
	})
}

func TestSentReceiptsAreBounded(t *testing.T) {
	withUndoFixture(t, func(f *undoFixture) {
		c, other := f.connect(), f.connect()
		othersCall := other.call("r other")
		other.pause(0)
		calls := func(count int, message string) {
			for range count {
				c.call(message)
				c.next()
			}
		}
		large := "r" + strings.Repeat("x", 8<<10)
		for message, generation := range map[string]int{"r": maxSentReceipts, large: maxSentReceiptBytes / len(large)} {
			forgotten := c.call("r first")
			calls(2*generation, message)
			kept := c.call("r kept")
			calls(generation-1, message)
			_ = c.WriteRSTStream(forgotten, http2.ErrCodeCancel)
			_ = c.WriteRSTStream(kept, http2.ErrCodeCancel)
			f.expectUndone(c, "r kept true")
		}
		_ = other.WriteRSTStream(othersCall, http2.ErrCodeCancel)
		f.expectUndone(other, "r other true")

		first, second := c.call("r first"), c.call("r second")
		c.pause(generationLength - lookInterval)
		_ = c.WriteRSTStream(first, http2.ErrCodeCancel)
		f.expectUndone(c, "r first true")
		c.pause(generationLength + 2*lookInterval)
		_ = c.WriteRSTStream(second, http2.ErrCodeCancel)
		f.expectUndone(c)
	})
}

func TestAFloodOfResetsStopsOnlyItsOwnConnection(t *testing.T) {
	large := "r slow" + strings.Repeat("x", 8<<10)
	for message, most := range map[string]int{"r slow": maxStreams, large: maxBuffered/len(large) + 1} {
		withUndoFixture(t, func(f *undoFixture) {
			c, other := f.connect(), f.connect()
			for range most {
				_ = c.WriteRSTStream(c.call(message), http2.ErrCodeCancel)
				c.next()
			}
			c.expect(fmt.Sprint(c.call(message), ": REFUSED_STREAM"))

			_ = other.WriteRSTStream(other.call("r other"), http2.ErrCodeCancel)
			f.expectUndone(other, "r other true")

			close(f.storeBack)
			if undone := len(f.takeUndone(c)); undone != most {
				f.t.Errorf("%d answers were undone, want %d", undone, most)
			}
			c.expect(fmt.Sprint(c.call("again"), ": again"))
		})
	}
}

func TestShutdownWaitsForUndoing(t *testing.T) {
	withUndoFixture(t, func(f *undoFixture) {
		c := f.connect()
		_ = c.WriteRSTStream(c.call("r slow"), http2.ErrCodeCancel)
		c.pause(0)
		_ = c.socket.Close()
		time.AfterFunc(5*time.Second, func() { close(f.storeBack) })
		f.Shutdown(f.t.Context())
		f.expectUndone(c, "r slow true")
	})
}
