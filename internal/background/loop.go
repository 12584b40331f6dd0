// Package background runs the work that goes on beside calls: sharing state with other
// replicas, writing it down, and sweeping it.
package background

import (
	"context"
	"time"
)

// A Loop does one job again and again until it is stopped.
//
// It does one round at a time, so the job needs no lock against itself. Ticks and signals
// that come during a round add up to one more round each, never to a backlog. A round that
// fails is not repeated early: the job keeps what it could not deliver for the next.
type Loop struct {
	// Period, if not zero, starts a round this often.
	Period time.Duration
	// Wake, if not nil, starts a round whenever it is sent.
	Wake Signal
	// Gather is how long to wait after Wake, so that one round serves many signals.
	Gather time.Duration
	// Timeout, if not zero, bounds each round, and the last.
	Timeout time.Duration

	// Work is one round. Its context ends when the loop is stopped.
	Work func(context.Context)
	// Last, if not nil, is called once the loop is stopped, to deliver what is still
	// held. Its context outlives the loop's.
	Last func(context.Context)
}

// Run does rounds until ctx ends, and returns when the last is over.
func (l Loop) Run(ctx context.Context) {
	var ticks <-chan time.Time
	if l.Period > 0 {
		ticker := time.NewTicker(l.Period)
		defer ticker.Stop()
		ticks = ticker.C
	}
	for l.awaitRound(ctx, ticks) {
		l.do(ctx, l.Work)
	}
	if l.Last != nil {
		l.do(context.WithoutCancel(ctx), l.Last)
	}
}

// awaitRound reports false if the loop was stopped before another round was due.
func (l Loop) awaitRound(ctx context.Context, ticks <-chan time.Time) bool {
	// A select chooses at random, so a busy loop could otherwise go on after it is stopped.
	if ctx.Err() != nil {
		return false
	}
	select {
	case <-ctx.Done():
		return false
	case <-ticks:
		return true
	case <-l.Wake:
		return Sleep(ctx, l.Gather)
	}
}

func (l Loop) do(ctx context.Context, work func(context.Context)) {
	if l.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, l.Timeout)
		defer cancel()
	}
	work(ctx)
}

// A Signal tells a Loop that there is work for it.
type Signal chan struct{}

// NewSignal returns a Signal that has not been sent.
func NewSignal() Signal { return make(Signal, 1) }

// Send never waits. A signal that has not been received yet stands for this one too.
func (s Signal) Send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Sleep reports whether the whole time passed before ctx ended.
func Sleep(ctx context.Context, length time.Duration) bool {
	if length <= 0 {
		return true
	}
	select {
	case <-ctx.Done():
		return false
	case <-time.After(length):
		return true
	}
}
