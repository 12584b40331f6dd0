package main

import (
	"fmt"
	"io"
	"time"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

const progressInterval = 2 * time.Second

// A progress says how far a long command has got, at most once in an interval. It is silent
// for the first interval, so a command that is quick prints nothing.
type progress struct {
	w         io.Writer
	started   bool
	sometimes bounded.Sometimes
}

// start begins the first interval. If it is not called, the first line to be shown begins it.
func (p *progress) start() {
	p.started = true
	// A Sometimes is due at once, and that first turn is thrown away.
	p.sometimes.IsDue(time.Now(), progressInterval)
}

// show prints a line if one is due, and otherwise drops it.
func (p *progress) show(format string, args ...any) {
	if !p.started {
		p.start()
		return
	}
	if p.sometimes.IsDue(time.Now(), progressInterval) {
		fmt.Fprintf(p.w, format+"\n", args...)
	}
}
