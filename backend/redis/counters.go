package redis

import (
	"cmp"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// counters is the backend.Store for envoyproxy/ratelimit's keys: a plain integer
// under a key that names its window. It uses only that service's commands, so it
// works wherever that does.
//
// Without a script nothing is atomic but one INCRBY. A call passes only if each of its
// increments lands within the limit, and otherwise takes them back. So it never
// over-admits, though for a moment it may be in the way of another.
type counters Store

// Take implements backend.Store.
func (c *counters) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	s := (*Store)(c)
	now, patience := s.begin(deadline)
	if s.denials.recall(requests, results, now) {
		return nil
	}
	s.noteReturn()
	call := counterCall{store: s, requests: requests, results: results, now: now, patience: patience}
	if !slices.ContainsFunc(requests, func(r backend.Request) bool { return !isUnconditional(&r, len(requests)) }) {
		return call.decide(false)
	}

	// The later round trips must go on if the caller leaves, so they have a copy of the call.
	whole := s.newJob(requests, now)
	for i := range requests {
		whole.requests[i].Key = slices.Clone(requests[i].Key)
	}
	go func() {
		call := counterCall{store: s, requests: whole.requests, results: whole.results, now: now, patience: s.timeout, whole: whole}
		// A lone hit is in nobody's way, since it is denied only when the limit is spent.
		r := &whole.requests[0]
		whole.finishPartly(call.decide(len(whole.requests) > 1 || r.Op != backend.Take || r.Cost > 1))
	}()
	return whole.await(patience, results)
}

// TryTake implements backend.ImmediateStore.
func (c *counters) TryTake(requests []backend.Request, results []backend.Result) (decided bool) {
	return (*Store)(c).recallOrPutOff(requests, results)
}

// isUnconditional reports whether a request does the same whatever the counts are.
func isUnconditional(r *backend.Request, inCall int) bool {
	return r.Op == backend.Probe || r.Op == backend.Peek || r.Op == backend.Take && (r.Always || r.Overdraws && inCall == 1)
}

// A counterCall is one call's round trips.
type counterCall struct {
	store    *Store
	requests []backend.Request
	results  []backend.Result
	now      int64
	patience time.Duration // for each
	whole    *job          // what its caller waits on, if that is another goroutine
	err      error
}

func (c *counterCall) decide(readFirst bool) error {
	var space [8]step
	steps := slices.Grow(space[:0], len(c.requests))[:len(c.requests)]
	clear(c.results)
	admitted := true
	if readFirst {
		c.exchange(steps, false)
		c.foresee()
		admitted = backend.Admits(c.requests, c.results) && !c.whole.abandoned.Load()
	}

	c.plan(steps, admitted)
	if !readFirst || slices.ContainsFunc(steps, func(s step) bool { return s.write }) {
		c.exchange(steps, readFirst)
		for i, step := range steps {
			if r, result := &c.requests[i], &c.results[i]; r.Op <= backend.Probe || r.Op == backend.Peek {
				result.Denied = !result.Failed && (result.Denied || result.Used-step.add > r.Shape.Capacity-r.Cost && (step.write || !readFirst))
			}
		}
		if c.planUndo(steps, admitted && backend.Admits(c.requests, c.results)) {
			c.undo(steps)
		}
	}
	return c.conclude()
}

// foresee judges the counts that were read, as if the requests landed in turn.
func (c *counterCall) foresee() {
	added := map[string]int64{}
	for i := range c.requests {
		r, result := &c.requests[i], &c.results[i]
		if r.Op != backend.Refund && r.Op != backend.Reset && !result.Failed {
			result.Denied = result.Used > r.Shape.Capacity-r.Cost-added[string(r.Key)]
		}
		if r.Op == backend.Take && r.IsCharged(true, result.Denied) {
			added[string(r.Key)] += r.Cost
		}
	}
}

// plan says what each request adds.
func (c *counterCall) plan(steps []step, admitted bool) {
	for i := range steps {
		switch r, result := &c.requests[i], &c.results[i]; {
		case result.Failed:
		case r.Op == backend.Take && r.IsCharged(admitted, result.Denied):
			// A charge of nothing still creates the key in envoyproxy/ratelimit.
			steps[i] = step{add: r.Cost, write: r.Cost > 0 || r.Always || r.Overdraws}
		case r.Op == backend.Refund && result.Used > 0:
			steps[i] = step{add: -min(r.Cost, result.Used), write: true}
		case r.Op == backend.Reset && result.Used != 0:
			steps[i] = step{add: -result.Used, write: true}
		}
	}
}

// planUndo turns steps into what must be taken back of them, and reports whether there is any.
func (c *counterCall) planUndo(steps []step, admitted bool) (needed bool) {
	for i, done := range steps {
		var add int64
		switch r, result := &c.requests[i], &c.results[i]; {
		case result.Failed:
		case done.add > 0 && !r.IsCharged(admitted, result.Denied):
			add = -done.add
		case done.add < 0 && result.Used < 0:
			add = min(-done.add, -result.Used) // another refund got there first
		}
		steps[i], needed = step{add: add, write: add != 0}, needed || add != 0
	}
	return needed
}

// undo keeps the verdicts if it fails: what is lost leaves a count too high, the safe side.
func (c *counterCall) undo(steps []step) {
	before, err := slices.Clone(c.results), c.err
	c.exchange(steps, true)
	if slices.ContainsFunc(steps, func(s step) bool { return s.add < 0 }) {
		// A refund meanwhile may have taken off the same hits.
		for i := range steps {
			steps[i] = step{add: min(-steps[i].add, -c.results[i].Used)}
			steps[i].write = steps[i].add > 0 && !c.results[i].Failed
		}
		c.exchange(steps, true)
	}
	for i := range c.results {
		if c.results[i].Failed {
			c.results[i] = before[i]
		}
	}
	c.err = err
}

// exchange does the steps in one round trip, and leaves each count in its result.
func (c *counterCall) exchange(steps []step, writesOnly bool) {
	type part struct {
		*job
		first int
	}
	var space [4]part
	parts, began := space[:0], time.Now()
	// In a cluster each counter may be on a server of its own.
	size := len(steps)
	if writesOnly || c.store.conn.Load().cluster != nil {
		size = 1
	}
	for i := 0; i < len(steps); i += size {
		if writesOnly && !steps[i].write {
			continue
		}
		j := c.store.newJob(c.requests[i:i+size], c.now)
		j.steps = append(j.steps, steps[i:i+size]...)
		if err := c.store.submit(j); err != nil {
			c.fail(i, size, err)
		} else {
			parts = append(parts, part{j, i})
		}
	}
	for _, p := range parts {
		var space [8]backend.Result
		counts := slices.Grow(space[:0], size)[:size]
		err := p.await(c.patience-time.Since(began), counts)
		if err != nil && !slices.ContainsFunc(counts, func(r backend.Result) bool { return r.Failed }) {
			c.fail(p.first, size, err)
			continue
		}
		for i, count := range counts {
			result := &c.results[p.first+i]
			if result.Used = count.Used; count.Failed {
				c.fail(p.first+i, 1, err)
			}
		}
	}
}

func (c *counterCall) fail(first, count int, err error) {
	for i := range count {
		c.results[first+i] = backend.Result{Failed: true}
	}
	c.err = cmp.Or(c.err, err)
}

// conclude fills in the times, which are this replica's since it chose the window.
func (c *counterCall) conclude() error {
	for i := range c.results {
		if result := &c.results[i]; !result.Failed {
			result.At, result.Used = c.now, min(max(result.Used, 0), backend.MaxTokens)
			if result.Reset = time.Duration(c.requests[i].Shape.WindowEnd(c.now)-c.now) * time.Microsecond; result.Denied {
				result.Wait = result.Reset
			}
		}
	}
	if c.err == nil {
		c.store.denials.learn(c.requests, c.results, func(i int) string { return string(appendKey(nil, &c.requests[i], c.now)) }, c.now)
	}
	return c.err
}
