// Package decision is the one path that every call takes: match it, price it, take
// its tokens, judge what the buckets said, and word the answer.
package decision

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/server/internal/state/banlist"
	"github.com/tollgate-rls/tollgate/server/internal/state/learning"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// ErrNoRules is returned until the first rules have arrived.
var ErrNoRules = errors.New("no rules are loaded yet")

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
	Learned     *learning.Memory
	Bans        *banlist.List
	// Banned is told of each new ban, on one replica. It must not wait.
	Banned func(*bans.Ban, *config.Limit)
	// Tripped is told of each call that trips an acceleration guard.
	Tripped   func()
	Observers []Observer
	Answers   config.Answers
	MaxHeld   int
	Clock     Clock
	// Overflowed counts something that a bound turned away.
	Overflowed func(what string)
}

// A Decider answers calls. It is safe for concurrent use.
type Decider struct {
	Options
	id    uint64 // of this replica, in its receipts
	index atomic.Pointer[descriptors.Index]

	holding  atomic.Int64
	released chan struct{}
}

// New returns a Decider that awaits its rules.
func New(options Options) *Decider {
	return &Decider{Options: options, id: rand.Uint64(), released: make(chan struct{})}
}

// SetRules puts rules in force for the calls that follow.
func (decider *Decider) SetRules(index *descriptors.Index) { decider.index.Store(index) }

// Rules returns the rules in force, or nil.
func (decider *Decider) Rules() *descriptors.Index { return decider.index.Load() }

// Decide answers d.Message in d.Response. An error wraps descriptors.ErrInvalid
// if the call is at fault.
func (decider *Decider) Decide(ctx context.Context, d *Decision) error {
	if !decider.Begin(d) {
		decider.Finish(ctx, d)
	}
	return d.Err
}

// Begin is the part of Decide that waits for nothing. Unless it reports that the
// decision is made, Finish must follow.
func (decider *Decider) Begin(d *Decision) (made bool) {
	d.Started, d.Held, d.Over, d.priced, d.taken = decider.Clock.Now(), 0, false, false, false
	d.Response.Reset()
	if d.Err = decider.Match(d); d.Err == nil {
		if !decider.tryFindConsumers(d) {
			return false
		}
		if decider.price(d); d.Settles || d.mayWait() {
			return false
		}
		if !decider.tryTake(d) {
			return false
		}
		d.taken = true
		if decider.hasStrikes(d) {
			return false
		}
	}
	decider.conclude(d)
	return true
}

// Finish is the rest of Decide.
func (decider *Decider) Finish(ctx context.Context, d *Decision) {
	deadline := answerBy(ctx)
	if !d.priced {
		decider.findConsumers(d, deadline)
		decider.price(d)
	}
	if d.Err = nil; d.Settles {
		decider.settle(d)
	} else if !d.taken {
		d.Err = decider.admit(ctx, d, deadline)
	}
	switch {
	case d.Err != nil:
	case decider.hasStrikes(d):
		decider.countStrikes(d, deadline)
	case d.asksForPlaces && !d.Over && ctx.Err() != nil:
		decider.givePlacesBack(d)
	}
	decider.conclude(d)
}

func (decider *Decider) conclude(d *Decision) {
	if d.Err == nil {
		d.judge()
		decider.answer(d)
	}
	d.Took = max(decider.Clock.Now().Sub(d.Started)-d.Held, 0)
	for _, observer := range decider.Observers {
		observer.Observe(d)
	}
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
func (decider *Decider) Match(d *Decision) error {
	index := decider.Rules()
	if index == nil {
		return ErrNoRules
	}
	if err := wire.Decode(d.Message, &d.Call); err != nil {
		return err
	}
	return d.Match(index, &d.Call)
}

// price works out what the call asks of each bucket.
func (decider *Decider) price(d *Decision) {
	d.priced, d.asksForPlaces, d.bannable = true, false, d.bannable[:0]
	d.Price(decider.Learned)
	d.listBuckets()
	for _, c := range d.buckets {
		if d.Settles || c.Refund {
			continue
		}
		if c.Limit.MaxGrowth != nil && decider.Learned.Growing(c.Request.Key) > 0 {
			d.Refuse(c.line, descriptors.Growing)
		}
		if c.Limit.OnExceeded.Ban != nil && !c.Mirror {
			decider.lookUpBan(d, c)
		}
		d.asksForPlaces = d.asksForPlaces || c.countsPlaces()
	}
	d.onlyBans = len(d.bannable) > 0 && d.isBannedOutright()
}

// take asks the store once.
func (decider *Decider) take(d *Decision, deadline time.Time) error {
	if len(d.Requests) == 0 {
		return nil
	}
	if d.asksForPlaces {
		d.namePlaces()
	}
	if !d.onlyBans {
		if err := decider.Store.Take(deadline, d.Requests, d.results); err != nil {
			return err
		}
	}
	decider.readResults(d)
	return nil
}

// tryTake is take for a caller that cannot wait. It reports false, with nothing charged,
// if the store has no answer at hand.
func (decider *Decider) tryTake(d *Decision) (taken bool) {
	if len(d.Requests) == 0 {
		return true
	}
	if d.asksForPlaces {
		d.namePlaces()
	}
	if !d.onlyBans && !backend.TryTake(decider.Store, d.Requests, d.results) {
		return false
	}
	decider.readResults(d)
	return true
}

// readResults works out from the store's answers whether the call is over its limits.
func (decider *Decider) readResults(d *Decision) {
	d.enforceBans()
	d.Over = !backend.Admits(d.Requests, d.results)
	for i := range d.buckets {
		c := &d.buckets[i]
		if c.Result.Trips {
			decider.Tripped() // here, since a later try overwrites the result
		}
		if c.Result.Denied && c.neverFits() && c.Correction == nil {
			c.Result.Wait = decider.waitIfNeverFits(c)
		}
	}
}

// takeOne asks the store about one bucket, apart from the call's own.
func (decider *Decider) takeOne(request backend.Request, deadline time.Time) (_ backend.Result, ok bool) {
	results := make([]backend.Result, 1)
	err := decider.Store.Take(deadline, []backend.Request{request}, results)
	return results[0], err == nil
}

// waitIfNeverFits is the wait to report when no refill would let the call pass.
func (decider *Decider) waitIfNeverFits(c *Check) time.Duration {
	switch {
	case c.Refusal == descriptors.Growing:
		return decider.Learned.Growing(c.Request.Key)
	case c.Limit.Algorithm == backend.FixedWindow, c.Refusal == descriptors.Banned, c.Result.Surging, c.countsPlaces() && c.Refusal == "":
		return c.Result.Wait
	}
	return max(c.Result.Wait, c.Limit.Period())
}
