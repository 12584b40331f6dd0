// Package decision is the one path that every call takes: translate it, take its
// tokens, hold it if a limit says so, and word the answer.
package decision

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/wire"
)

// ErrNoRules is returned until the first rules have arrived.
var ErrNoRules = errors.New("no rules are loaded yet")

// A Decision is one call and all that is worked out about it.
type Decision struct {
	Message []byte // the encoded RateLimitRequest
	Call    descriptors.Call
	descriptors.Bill
	Results []backend.Result // one for each line

	// Over is whether the limits deny the call; in shadow mode the Response
	// allows it all the same.
	Over     bool
	Response wire.Response
	Err      error

	Started time.Time
	Took    time.Duration // not counting Held
	Held    time.Duration

	// Governing holds, for each descriptor, the line of its status or -1.
	Governing []int

	lookups []policy.Entry
}

var pool = sync.Pool{New: func() any { return new(Decision) }}

// Acquire returns a Decision to put a Message in.
func Acquire() *Decision {
	d, _ := pool.Get().(*Decision)
	return d
}

// Release ends the use of the Decision and everything in it.
func (d *Decision) Release() { pool.Put(d) }

// An Observer is told of every decision, and must keep no reference to it.
type Observer interface{ Observe(*Decision) }

// A Clock tells the time and lets it pass.
type Clock struct {
	Now   func() time.Time
	After func(time.Duration) <-chan time.Time
}

// Options are a Decider's collaborators and settings.
type Options struct {
	Store  backend.Store
	Policy *policy.Store
	// PolicyTimeout is the longest that a call waits for a consumer's record.
	PolicyTimeout time.Duration
	// PlanMissing is told when a record names a plan that the rules lack.
	PlanMissing func(domain, plan string)
	Observers   []Observer
	Answers     config.Answers
	MaxHeld     int
	Clock       Clock
	// Overflowed counts something that a bound turned away.
	Overflowed func(what string)
}

// A Decider answers calls. It is safe for concurrent use.
type Decider struct {
	Options
	index   atomic.Pointer[descriptors.Index]
	history *history

	holding  atomic.Int64
	released chan struct{}
}

// New returns a Decider that awaits its rules.
func New(options Options) *Decider {
	return &Decider{Options: options, history: newHistory(options.Clock.Now, options.Overflowed), released: make(chan struct{})}
}

// SetRules puts rules in force for the calls that follow.
func (e *Decider) SetRules(index *descriptors.Index) { e.index.Store(index) }

// Rules returns the rules in force, or nil.
func (e *Decider) Rules() *descriptors.Index { return e.index.Load() }

// Decide answers d.Message in d.Response. An error wraps descriptors.ErrInvalid
// if the call is at fault.
func (e *Decider) Decide(ctx context.Context, d *Decision) error {
	d.Started, d.Held, d.Over = e.Clock.Now(), 0, false
	d.Response.Reset()
	d.Err = e.decide(ctx, d)
	d.Took = max(e.Clock.Now().Sub(d.Started)-d.Held, 0)
	for _, observer := range e.Observers {
		observer.Observe(d)
	}
	return d.Err
}

func (e *Decider) decide(ctx context.Context, d *Decision) error {
	deadline := answerBy(ctx)
	if err := e.Match(d); err != nil {
		return err
	}
	e.price(d, deadline)
	var err error
	if d.mayWait() && !e.Answers.Shadow {
		err = e.takeAndHold(ctx, d, deadline)
	} else {
		err = e.take(d, deadline)
	}
	if d.Settles {
		// The call has been served, so there is nothing left to refuse.
		e.history.record(d)
		if err != nil {
			clear(d.Results)
		}
	} else if err != nil {
		return err
	}
	e.answer(d)
	return nil
}

// answerBy leaves a quarter of the caller's time, up to 50 ms, for the answer
// to travel: Envoy started its timer before the call arrived.
func answerBy(ctx context.Context) time.Time {
	deadline, ok := ctx.Deadline()
	if !ok {
		return time.Time{}
	}
	return deadline.Add(-min(time.Until(deadline)/4, 50*time.Millisecond))
}

// Match decodes d.Message and finds its rules.
func (e *Decider) Match(d *Decision) error {
	index := e.Rules()
	if index == nil {
		return ErrNoRules
	}
	if err := wire.Decode(d.Message, &d.Call); err != nil {
		return err
	}
	return d.Match(index, &d.Call)
}

func (e *Decider) price(d *Decision, deadline time.Time) {
	e.findConsumers(d, deadline)
	d.Price(e.history)
	e.history.refuseGrowth(d)
	d.Results = append(d.Results[:0], make([]backend.Result, len(d.Lines))...)
}

func (e *Decider) take(d *Decision, deadline time.Time) error {
	if len(d.Requests) == 0 {
		return nil
	}
	if err := e.Store.Take(deadline, d.Requests, d.Results); err != nil {
		return err
	}
	d.Over = !backend.Admits(d.Requests, d.Results)
	for i := range d.Results {
		if result, r := &d.Results[i], &d.Requests[i]; result.Denied && r.Cost > r.Shape.Capacity {
			result.Wait = e.hopelessWait(&d.Lines[i], r, result)
		}
	}
	return nil
}

// hopelessWait is the wait to report when no refill would let the call pass.
func (e *Decider) hopelessWait(line *descriptors.Line, r *backend.Request, result *backend.Result) time.Duration {
	switch {
	case line.Refusal == descriptors.Growing:
		return e.history.growing(r.Key)
	case line.Limit.Algorithm == backend.FixedWindow:
		return result.Wait
	}
	return max(result.Wait, line.Limit.Period())
}
