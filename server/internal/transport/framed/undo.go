package framed

import (
	"time"

	"golang.org/x/net/http2"
)

// This file finds the answers that a client never used, and gives their receipts to Options.Undo.
//
// An answer is unused if its stream closes before the answer is whole, or if the client resets the
// stream afterwards: a client that had read the answer would have had no stream left to reset.

// maxUndoers bounds the goroutines that undo one connection's answers.
const maxUndoers = 256

// An unusedAnswer waits for Options.Undo.
type unusedAnswer struct {
	receipt string
	hungUp  bool
}

// onReset takes the client's reset of a stream, whether or not that is still open.
func (c *connection) onReset(id uint32, code http2.ErrCode) {
	// Envoy's code for giving up has changed from NO_ERROR to INTERNAL_ERROR, and gRPC's own clients
	// send CANCEL. Any other may be a complaint about a frame, from a client that has its answer.
	gaveUp := code == http2.ErrCodeNo || code == http2.ErrCodeInternal || code == http2.ErrCodeCancel

	if st := c.streams[id]; st != nil {
		st.hungUp = gaveUp && (c.now.Before(st.hangUpUntil) || c.isEarlyInLongWait(st))
		c.closeStream(st)
		return
	}
	if !gaveUp {
		return
	}
	text, sent, ok := c.sent.remove(id)
	if ok {
		c.undoLater(unusedAnswer{receipt: text, hungUp: c.now.Before(sent.hangUpUntil)})
		c.keepTiming(sent.timeout, pingsAfterReset)
	}
}

// keepOrUndo deals with the receipt of a stream that is being retired.
func (c *connection) keepOrUndo(st *stream) {
	var timeout time.Duration
	if st.Refundable {
		timeout = st.timeout
	}
	if st.answered {
		c.sent.add(st.id, st.Receipt, sentAnswer{hangUpUntil: st.hangUpUntil, timeout: timeout})
		c.keepTiming(timeout, pingsAfterCall)
		return
	}
	c.undoLater(unusedAnswer{receipt: string(st.Receipt), hungUp: st.hungUp})
	c.keepTiming(timeout, pingsAfterReset)
}

// undoLater never waits, and drops nothing. Until an answer is undone it counts against the
// connection's bounds as a stream does, so a flood of resets gets its own new streams refused.
func (c *connection) undoLater(answer unusedAnswer) {
	c.live++
	c.buffered += len(answer.receipt)
	c.unused = append(c.unused, answer)
	if c.undoers < maxUndoers {
		c.undoers++
		go c.keepUndoing()
	}
}

// keepUndoing undoes answers, oldest first, until none is waiting. It takes the lock itself.
func (c *connection) keepUndoing() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.unused) > 0 {
		answer := c.unused[0]
		c.unused = c.unused[1:]

		c.mu.Unlock()
		c.server.Undo(answer.receipt, answer.hungUp)
		c.mu.Lock()

		c.buffered -= len(answer.receipt)
		c.dropLive()
	}
	c.unused = nil // so that the receipts can be collected
	c.undoers--
}
