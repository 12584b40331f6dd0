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

// A LogQueue passes lines on in order. It waits a moment for each, unless an earlier
// one is still unwritten, and drops those that its queue has no room for.
type LogQueue struct {
	lines     chan line
	unwritten atomic.Int64
}

type line struct {
	text    []byte
	written chan struct{}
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
	w.add(bytes.Clone(text), wait)
	return len(text), nil
}

// Flush waits up to a second for what has been written so far.
func (w *LogQueue) Flush() { w.add(nil, time.Second) }

func (w *LogQueue) add(text []byte, wait time.Duration) {
	l := line{text, make(chan struct{})}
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
