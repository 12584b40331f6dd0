package redis

import (
	"cmp"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A counterStore is the backend.Store for envoyproxy/ratelimit's keys: a plain integer
// under a key that names its window. It uses only that service's commands, so it
// works wherever that does.
//
// Without a script nothing is atomic but one INCRBY. A call passes only if each of its
// increments lands within the limit, and otherwise takes them back. So it never
// over-admits, though for a moment it may be in the way of another.
type counterStore struct{ store *Store }

// Take implements backend.Store.
func (c counterStore) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	s := c.store
	now, giveUpAt := s.settings.beginCall(deadline)
	if s.denials.recall(requests, results, now) {
		return nil
	}
	s.lanes.noteArrival()

	if isUnconditional(requests) {
		// There is nothing to take back, so one round trip does it, on the caller's goroutine.
		call := counterCall{
			store:    s,
			requests: requests,
			results:  results,
			now:      now,
			timeout:  time.Until(giveUpAt),
		}
		return call.decide()
	}

	// The later round trips must go on if the caller leaves, so they have a goroutine and a
	// copy of the call. This job is never submitted: it holds the copy, and brings the answer.
	whole := s.lanes.newJob(requests, now)
	for i := range requests {
		whole.requests[i].Key = slices.Clone(requests[i].Key)
	}
	go func() {
		call := counterCall{
			store:     s,
			requests:  whole.requests,
			results:   whole.results,
			now:       now,
			timeout:   s.settings.timeout,
			readFirst: !isLoneHit(whole.requests),
			whole:     whole,
		}
		whole.finishPartly(call.decide())
	}()
	return whole.await(giveUpAt, results)
}

// TryTake implements backend.ImmediateStore.
func (c counterStore) TryTake(requests []backend.Request, results []backend.Result) (decided bool) {
	return c.store.recallOrExpect(requests, results)
}

// isUnconditional reports whether a call writes the same whatever the counts are.
func isUnconditional(requests []backend.Request) bool {
	alone := len(requests) == 1
	for i := range requests {
		r := &requests[i]
		onlyReads := r.Op == backend.Probe || r.Op == backend.Peek
		// One that overdraws goes uncharged only if another request denies the call.
		alwaysCharged := r.Op == backend.Take && (r.Always || (r.Overdraws && alone))
		if !onlyReads && !alwaysCharged {
			return false
		}
	}
	return true
}

// isLoneHit reports whether a call asks one counter for at most one hit. Such a call need not
// read first: it is denied only when the limit is spent, so its increment is in nobody's way.
func isLoneHit(requests []backend.Request) bool {
	return len(requests) == 1 && requests[0].Op == backend.Take && requests[0].Cost <= 1
}

// canBeDenied reports whether a request asks if its cost fits, as a refund or a reset does not.
func canBeDenied(r *backend.Request) bool {
	return r.Op == backend.Take || r.Op == backend.Probe || r.Op == backend.Peek
}

// A counterCall is one call's round trips: perhaps a read, then the increments, and then
// whatever must be taken back of them.
type counterCall struct {
	store    *Store
	requests []backend.Request
	results  []backend.Result
	now      int64
	timeout  time.Duration // for each round trip

	// readFirst has the counts read before any is changed, so that a call which is bound to be
	// denied does not get in the way of others, and a refund knows how much there is to give back.
	readFirst bool
	whole     *job  // what the caller waits on, if that is another goroutine
	err       error // the first failure
}

func (c *counterCall) decide() error {
	var onStack [8]step
	steps := resized(onStack[:], len(c.requests))
	clear(c.results)

	admitted := true
	if c.readFirst {
		c.sendAll(steps) // A step that is still zero only reads.
		c.judgeReads()
		// A caller who has left has had another answer, so its call is not charged as admitted.
		admitted = backend.Admits(c.requests, c.results) && !c.whole.abandoned.Load()
	}

	c.plan(steps, admitted)
	switch {
	case !c.readFirst:
		c.sendAll(steps)
	case slices.ContainsFunc(steps, func(s step) bool { return s.write }):
		c.sendWrites(steps)
	default:
		return c.conclude() // The read has settled it.
	}

	// Other calls may have landed since the read, so the increments have the last word.
	c.judgeSteps(steps)
	admitted = admitted && backend.Admits(c.requests, c.results)
	mustUndo := c.planUndo(steps, admitted)
	if mustUndo {
		c.undo(steps)
	}
	return c.conclude()
}

// judgeReads judges the counts that were read, as if the requests landed in turn.
func (c *counterCall) judgeReads() {
	added := map[string]int64{} // by earlier requests of the call, to each key
	for i := range c.requests {
		r := &c.requests[i]
		result := &c.results[i]
		if canBeDenied(r) && !result.Failed {
			result.Denied = result.Used > r.Shape.Capacity-r.Cost-added[string(r.Key)]
		}
		if r.Op == backend.Take && r.IsCharged(true, result.Denied) {
			added[string(r.Key)] += r.Cost
		}
	}
}

// plan says what each request adds.
func (c *counterCall) plan(steps []step, admitted bool) {
	spent := backend.SpentGroups(c.requests, c.results)
	for i := range steps {
		r := &c.requests[i]
		result := &c.results[i]
		if result.Failed {
			continue
		}
		switch {
		case r.Op == backend.Take && r.IsCharged(admitted && !spent[r.Quota], result.Denied):
			// A charge of nothing still creates the key in envoyproxy/ratelimit.
			steps[i] = step{add: r.Cost, write: r.Cost > 0 || r.Always || r.Overdraws}
		case r.Op == backend.Refund && result.Used > 0:
			steps[i] = step{add: -min(r.Cost, result.Used), write: true}
		case r.Op == backend.Reset && result.Used != 0:
			// A reset subtracts too, since envoyproxy/ratelimit's commands cannot set or delete.
			steps[i] = step{add: -result.Used, write: true}
		}
	}
}

// judgeSteps denies the requests whose cost did not fit in the count that their step found.
func (c *counterCall) judgeSteps(steps []step) {
	for i, done := range steps {
		r := &c.requests[i]
		result := &c.results[i]
		// After a read only the writes were sent, and the other verdicts stand.
		wasSent := done.write || !c.readFirst
		if !canBeDenied(r) || result.Failed || !wasSent {
			continue
		}
		countBefore := result.Used - done.add
		if countBefore > r.Shape.Capacity-r.Cost {
			result.Denied = true
		}
	}
}

// planUndo turns steps into what must be taken back of them, and reports whether there is any.
func (c *counterCall) planUndo(steps []step, admitted bool) (needed bool) {
	spent := backend.SpentGroups(c.requests, c.results)
	for i, done := range steps {
		r := &c.requests[i]
		add := correctionOf(done, r, &c.results[i], admitted && !spent[r.Quota])
		steps[i] = step{add: add, write: add != 0}
		needed = needed || add != 0
	}
	return needed
}

// correctionOf returns what to add to a counter, for a step that went too far.
func correctionOf(done step, r *backend.Request, result *backend.Result, admitted bool) int64 {
	switch {
	case result.Failed:
		return 0 // Whether it landed is unknown.
	case done.add > 0 && !r.IsCharged(admitted, result.Denied):
		return -done.add
	case done.add < 0 && result.Used < 0:
		// Another refund got there first, and the count must not stay below zero.
		return min(-done.add, -result.Used)
	}
	return 0
}

// undo keeps the verdicts if it fails: an increment that is not taken back leaves a count
// too high, which is the safe side.
func (c *counterCall) undo(steps []step) {
	resultsBefore := slices.Clone(c.results)
	errBefore := c.err

	c.sendWrites(steps)
	if slices.ContainsFunc(steps, step.subtracts) {
		// A refund meanwhile may have taken off the same hits, and left a count below zero.
		for i := range steps {
			add := min(-steps[i].add, -c.results[i].Used)
			steps[i] = step{add: add, write: add > 0 && !c.results[i].Failed}
		}
		c.sendWrites(steps)
	}

	for i := range c.results {
		if c.results[i].Failed {
			c.results[i] = resultsBefore[i]
		}
	}
	c.err = errBefore
}

// sendAll does every step, and leaves each count in its result.
func (c *counterCall) sendAll(steps []step) {
	c.send(steps, false)
}

// sendWrites is sendAll for only the steps that write.
func (c *counterCall) sendWrites(steps []step) {
	c.send(steps, true)
}

// A counterPart is a job for some adjacent steps of a call.
type counterPart struct {
	job   *job
	first int // the index of its first step
}

// send submits all of its jobs before it waits for any, so that they take the time of one round trip.
func (c *counterCall) send(steps []step, writesOnly bool) {
	began := time.Now()
	// Steps go singly if some are left out, or in a cluster, where each counter may be on a
	// server of its own.
	size := len(steps)
	if writesOnly || c.store.connector.current().cluster != nil {
		size = 1
	}

	var onStack [4]counterPart
	parts := onStack[:0]
	for i := 0; i < len(steps); i += size {
		if writesOnly && !steps[i].write {
			continue
		}
		j := c.store.lanes.newJob(c.requests[i:i+size], c.now)
		j.steps = append(j.steps, steps[i:i+size]...)
		if err := c.store.submit(j); err != nil {
			c.fail(i, size, err)
			continue
		}
		parts = append(parts, counterPart{job: j, first: i})
	}
	for _, part := range parts {
		c.collect(part, size, began.Add(c.timeout))
	}
}

// collect waits for a part of size steps, and copies its counts into the call's results.
func (c *counterCall) collect(part counterPart, size int, giveUpAt time.Time) {
	var onStack [8]backend.Result
	counts := resized(onStack[:], size)
	err := part.job.await(giveUpAt, counts)
	if err != nil && !slices.ContainsFunc(counts, hasFailed) {
		// An error that marks no result is about all of them.
		c.fail(part.first, size, err)
		return
	}
	for i, count := range counts {
		c.results[part.first+i].Used = count.Used
		if count.Failed {
			c.fail(part.first+i, 1, err)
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
		result := &c.results[i]
		if result.Failed {
			continue
		}
		result.At = c.now
		// Others write these keys too, so a count may be any integer.
		result.Used = min(max(result.Used, 0), backend.MaxTokens)
		windowEnd := c.requests[i].Shape.WindowEnd(c.now)
		result.Reset = time.Duration(windowEnd-c.now) * time.Microsecond
		if result.Denied {
			result.Wait = result.Reset
		}
	}
	if c.err == nil {
		keyOf := func(i int) string { return string(appendKey(nil, &c.requests[i], c.now)) }
		c.store.denials.learn(c.requests, c.results, keyOf, c.now)
	}
	return c.err
}
