package process

import (
	"bytes"
	"io"
	"sync/atomic"
	"time"
)

const (
	maxLines = 1024
	patience = 50 * time.Millisecond
)

// A LogQueue keeps a log that nobody reads from stopping the calls that write to it.
//
// It passes lines on in order. A writer waits a moment for its line, so that as a rule the
// line is out before whatever follows it. If an earlier line is still unwritten, the output
// may be stuck, and the writer does not wait. Once maxLines are queued, further lines are
// dropped without notice.
type LogQueue struct {
	lines     chan line
	unwritten atomic.Int64
}

type line struct {
	text    []byte
	written chan struct{} // closed once it is
}

// NewLogQueue returns a LogQueue to out, which lasts as long as the process.
func NewLogQueue(out io.Writer) *LogQueue {
	w := &LogQueue{lines: make(chan line, maxLines)}
	go func() {
		for l := range w.lines {
			if len(l.text) > 0 {
				_, _ = out.Write(l.text)
			}
			w.unwritten.Add(-1)
			close(l.written)
		}
	}()
	return w
}

// Write implements io.Writer.
func (w *LogQueue) Write(text []byte) (int, error) {
	wait := patience
	if w.unwritten.Load() > 0 {
		wait = 0
	}
	w.add(bytes.Clone(text), wait) // the caller may use its buffer again
	return len(text), nil
}

// Flush waits up to a second for what has been written so far. It queues an empty line,
// whose turn comes after all of those.
func (w *LogQueue) Flush() { w.add(nil, time.Second) }

func (w *LogQueue) add(text []byte, wait time.Duration) {
	l := line{text: text, written: make(chan struct{})}
	w.unwritten.Add(1)
	select {
	case w.lines <- l:
	default:
		w.unwritten.Add(-1)
		return
	}
	select {
	case <-l.written:
	case <-time.After(wait):
	}
}
