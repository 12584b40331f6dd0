package framed

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func inBubble(t *testing.T, options Options, test func(*fixture, *client), settings ...http2.Setting) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, options)
		test(f, f.pipe(settings...))
	})
}

// after checks what is heard next, and how soon.
func (c *client) after(least, most time.Duration, want string) {
	c.t.Helper()
	start := time.Now()
	if c.expect(want); time.Since(start) < least || time.Since(start) > most {
		c.t.Errorf("%q came after %v, want %v to %v", want, time.Since(start), least, most)
	}
}

func TestACallThatWaitsStallsNoOther(t *testing.T) {
	inBubble(t, Options{}, func(f *fixture, c *client) {
		c.call("wait")
		half := c.open(method)
		c.send(half, testenv.Prefixed([]byte("half"))[:7], false)
		c.call("quick")
		c.expect("5: quick")
		c.send(c.open("/other"), []byte("four"), true)
		c.expect("7: other 4")
		c.send(half, []byte("lf"), true)
		c.expect("3: half")
		f.release <- struct{}{}
		c.expect("1: wait")
	})
}

func TestAnAnswerHeldByItsWindowStallsNoOther(t *testing.T) {
	inBubble(t, Options{}, func(_ *fixture, c *client) {
		big := c.call("big")
		c.call("small")
		c.expect("3: small")
		_ = c.WriteWindowUpdate(big, 4000)
		c.call("small")
		c.expect("5: small")
		_ = c.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 8000})
		c.expect("1: (8192 bytes)")
	}, http2.Setting{ID: http2.SettingInitialWindowSize, Val: 100})
}

func TestAStatusIsEscapedAndMaySpanFrames(t *testing.T) {
	inBubble(t, Options{}, func(_ *fixture, c *client) {
		c.call("fail")
		c.expect(`1: 3 100%25 "%C3%A9"%0D%0A(20023 bytes)`)
	})
}

func TestACallLearnsOfItsEnd(t *testing.T) {
	for name, end := range map[string]func(*client){
		"reset":    func(c *client) { _ = c.WriteRSTStream(c.call("wait"), http2.ErrCodeCancel) },
		"deadline": func(c *client) { c.call("wait", "grpc-timeout", "20m") },
		"hang-up": func(c *client) {
			c.call("wait")
			_, _ = c.out.Flush(), c.socket.Close()
		},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, Options{}, func(f *fixture, c *client) {
				end(c)
				_ = c.out.Flush()
				time.Sleep(20 * time.Millisecond)
				if synctest.Wait(); f.cancelled.Load() != 1 {
					t.Error("the call still waits")
				}
			})
		})
	}
}

func TestACallPastItsDeadlineIsNotHandled(t *testing.T) {
	inBubble(t, Options{}, func(_ *fixture, c *client) {
		id := c.open(method, "grpc-timeout", "5m")
		_ = c.out.Flush()
		time.Sleep(5 * time.Millisecond)
		c.send(id, testenv.Prefixed([]byte("late")), true)
		c.expect("1: 4 context deadline exceeded")
	})
}

func TestShutdownAnswersEveryCallThatWasSent(t *testing.T) {
	inBubble(t, Options{}, func(f *fixture, c *client) {
		c.call("wait")
		c.call("sent")
		c.expect("3: sent")
		go f.Shutdown(context.Background())
		c.expect("go away after 2147483647: NO_ERROR", "ping")
		c.call("on its way")
		_ = c.WritePing(true, drainPing)
		c.expect("5: on its way", "go away after 5: NO_ERROR")
		c.call("too late")
		c.expect("7: REFUSED_STREAM")
		f.release <- struct{}{}
		c.expect("1: wait", "closed")
	})
}

func TestShutdownWaitsForACallWhoseClientHasGone(t *testing.T) {
	for _, finishes := range []bool{true, false} {
		inBubble(t, Options{}, func(f *fixture, c *client) {
			c.call("stuck")
			_, _ = c.out.Flush(), c.socket.Close()
			want := time.Minute
			if finishes {
				want = 10 * time.Second
				time.AfterFunc(want, func() { f.release <- struct{}{} })
			}
			ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
			defer cancel()
			start := time.Now()
			if f.Shutdown(ctx); time.Since(start) != want {
				t.Errorf("it took %v, want %v", time.Since(start), want)
			}
		})
	}
}

func TestALaterGoAwayNamesNoRefusedStream(t *testing.T) {
	inBubble(t, Options{}, func(f *fixture, c *client) {
		c.call("wait")
		c.call("sent")
		c.expect("3: sent")
		go f.Shutdown(context.Background())
		c.expect("go away after 2147483647: NO_ERROR", "ping", "go away after 3: NO_ERROR")
		c.call("too late")
		_ = c.WriteWindowUpdate(0, maxWindow)
		c.expect("5: REFUSED_STREAM", "go away after 3: FLOW_CONTROL_ERROR")
	})
}

func TestARepeatedHeaderDoesNotStandInForThePath(t *testing.T) {
	inBubble(t, Options{}, func(_ *fixture, c *client) {
		_ = c.Open(1, []byte("\x83\x86"+strings.Repeat("\x0f\x10\x10application/grpc", 2)), maxFrameSize)
		c.send(1, testenv.Prefixed([]byte("echo")), true)
		c.expect("1: other 9")
	})
}

func TestAnOldConnectionIsAskedToGoAndThenClosed(t *testing.T) {
	inBubble(t, Options{MaxAge: 100 * time.Second, AgeGrace: time.Minute}, func(_ *fixture, c *client) {
		c.call("wait")
		c.after(90*time.Second, 110*time.Second, "go away after 2147483647: NO_ERROR")
		c.expect("ping")
		c.after(drainTimeout, drainTimeout, "go away after 1: NO_ERROR")
		c.after(time.Minute-drainTimeout, time.Minute-drainTimeout, "closed")
	})
}

func TestASilentClientIsPingedAndThenClosed(t *testing.T) {
	inBubble(t, Options{}, func(_ *fixture, c *client) {
		c.after(idleTimeout, idleTimeout+2*lookInterval, "ping")
		_ = c.WritePing(true, idlePing)
		c.after(idleTimeout, idleTimeout+2*lookInterval, "ping")
		c.after(pingTimeout, pingTimeout+2*lookInterval, "closed")
	})
}

func TestStallsAreEnded(t *testing.T) {
	t.Run("no preface", func(t *testing.T) {
		inBubble(t, Options{}, func(_ *fixture, c *client) {
			c.out.Reset(c.socket)
			c.after(handshakeTimeout, handshakeTimeout+lingerTimeout, "closed")
		})
	})
	t.Run("half a call", func(t *testing.T) {
		inBubble(t, Options{}, func(_ *fixture, c *client) {
			c.send(c.open(method), []byte{0, 0}, false)
			c.after(stallTimeout, stallTimeout+lookInterval, "1: CANCEL")
		})
	})
	t.Run("a shut window", func(t *testing.T) {
		inBubble(t, Options{}, func(_ *fixture, c *client) {
			c.call("big")
			c.after(stallTimeout, stallTimeout+lookInterval, "1: CANCEL")
		}, http2.Setting{ID: http2.SettingInitialWindowSize})
	})
}

func TestLargeCallsTakeTurns(t *testing.T) {
	inBubble(t, Options{}, func(f *fixture, _ *client) {
		message := testenv.Prefixed(make([]byte, 4<<20))
		const maxLarge = 2 // of the largest calls
		var clients []*client
		for i := range maxLarge + 2 {
			c := f.pipe(http2.Setting{ID: http2.SettingInitialWindowSize, Val: maxWindow})
			_ = c.WriteWindowUpdate(0, 8<<20)
			c.send(c.open(method), message[:firstWindow], false)
			if clients = append(clients, c); i < maxLarge {
				c.expect("1: send on")
			}
			c.call("small")
			c.expect("3: small")
			synctest.Wait()
		}
		clients[0].send(1, message[firstWindow:], true)
		clients[0].expect("1: (4194304 bytes)")
		clients[maxLarge].after(0, 0, "1: send on")
		// The others never send the rest, so one that waits behind them is refused, and they lose their turns.
		clients[maxLarge+1].after(10*time.Second, 10*time.Second, "1: REFUSED_STREAM")
		clients[1].after(0, stallTimeout, "1: CANCEL")
	})
}

func TestFaultsOfOneStreamSpareTheConnection(t *testing.T) {
	for want, fault := range map[string]func(*client){
		"FRAME_SIZE_ERROR": func(c *client) { c.call("", "a", strings.Repeat("a", 40000), "b", strings.Repeat("b", 40000)) },
		"PROTOCOL_ERROR":   func(c *client) { c.call("", "Upper", "case") },
		"STREAM_CLOSED":    func(c *client) { c.send(c.call("wait"), []byte("more"), true) },
		"FLOW_CONTROL_ERROR": func(c *client) {
			id := c.open(method)
			_ = c.WriteWindowUpdate(id, maxWindow)
		},
	} {
		t.Run(want, func(t *testing.T) {
			inBubble(t, Options{}, func(_ *fixture, c *client) {
				fault(c)
				c.call("next")
				c.expect("1: "+want, "3: next")
			})
		})
	}
}

func TestRepeatedHeadersFollowTheTable(t *testing.T) {
	inBubble(t, Options{}, func(_ *fixture, c *client) {
		// 0xbe is the newest entry of the table.
		const usual, newest = "\x83\x86\x0f\x10\x10application/grpc", "\xbe"
		indexPath := func(path string) string { return "\x44" + string(rune(len(path))) + path }
		for i, step := range []struct{ block, want string }{
			{indexPath(method), "echo"}, {newest, "echo"}, {newest, "echo"},
			{indexPath("/other"), "other 9"}, {indexPath("/other"), "other 9"}, {newest, "other 9"},
			{"\xbf", "other 9"}, {"\xc0", "echo"},
		} {
			id := uint32(2*i + 1)
			_ = c.Open(id, []byte(step.block+usual), maxFrameSize)
			c.send(id, testenv.Prefixed([]byte("echo")), true)
			c.expect(fmt.Sprint(id, ": ", step.want))
		}
	})
}

func TestLargeCallsThatWaitLeaveRoomForSmallOnes(t *testing.T) {
	inBubble(t, Options{}, func(_ *fixture, c *client) {
		start := testenv.Prefixed(make([]byte, 1<<20))[:3*maxFrameSize]
		for range 2 * maxBuffered / firstWindow {
			c.send(c.open(method), start, false)
		}
		prefix := fmt.Sprint(c.call("small"), ": ")
		heard := c.next()
		for !strings.HasPrefix(heard, prefix) {
			heard = c.next()
		}
		if heard != prefix+"small" {
			t.Error(heard)
		}
	})
}
