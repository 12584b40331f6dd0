// Package estimated keeps cluster-wide limits without a round trip for each call.
//
// Each replica counts exactly what it admits in the trailing period, and every
// interval swaps a report with its peers. A call must then pass two tests:
//
//   - The estimate: its own count, plus each peer's reported count carried
//     forward by that peer's velocity and acceleration, must leave room for it.
//   - The allowance: between reports a replica spends only its part of the room,
//     which is shared out by demand and claimed in the report. The estimate
//     cannot see a sudden burst, and without this every replica would spend the
//     same room.
//
// Amounts are in the limit's units, so a changed limit keeps its usage. Times are
// microseconds on this replica's monotonic clock, unless they are the board's.
package estimated

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// Options are what a Store works with.
type Options struct {
	Board      backend.Board // nil for a replica that is alone
	Replicas   func() int
	MaxBuckets int
	Now        func() time.Time
	// Surged is told when this replica trips a bucket's acceleration guard. It is
	// called with the store locked.
	Surged func()
	// Failed is told when an exchange fails.
	Failed func(error)
	// Timeout is the longest that a call waits to hear of a bucket, 250 ms if zero.
	Timeout time.Duration
}

// Store is a backend.Store for backend.Estimated buckets.
type Store struct {
	Options
	id      uint32
	started time.Time

	exchanging sync.Mutex // one exchange at a time, so that reports arrive in order
	hurry      chan struct{}

	mu       sync.Mutex
	counters table
	entries  int    // of every log, which count towards MaxBuckets
	created  uint32 // it wraps, so only differences mean anything
	evicted  int64
	call     []counter
	queues
	broadcasts broadcasts
	audits     audits
	lookups    lookups

	interval int64
	inUse    bool
	offset   int64 // the board's time less ours; until that is known, Unix time's
	heardAt  int64 // of the latest exchange; 0 before the first
	replicas float64
}

// headStart is the time at which a store starts, so that a time of 0 means never.
const headStart = time.Hour

// New returns a store that shares its counts while Run does.
func New(options Options) *Store {
	s := &Store{
		Options: options, id: rand.Uint32(), interval: time.Second.Microseconds(), hurry: make(chan struct{}, 1),
		started:  options.Now().Add(-headStart),
		counters: newTable(), broadcasts: newBroadcasts(), replicas: 1,
	}
	s.offset = s.started.UnixMicro()
	if s.Board != nil {
		s.replicas = float64(s.Replicas())
	}
	return s
}

func (s *Store) now() int64 { return s.Now().Sub(s.started).Microseconds() }

// Take implements backend.Store. It can fail only for requests that must be Fresh.
// Others may wait for the board the first time that a bucket is used, and are
// decided without it if it does not answer.
func (s *Store) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	if s.mustAskBoard(requests) {
		if err := s.exchange(context.Background(), requests); err != nil {
			return err
		}
		s.decide(requests, results)
		return s.exchange(context.Background(), requests) // to publish any reset
	}
	if l, until := s.decideOrAsk(requests, results); l != nil {
		l.await(until, deadline)
		s.decide(requests, results)
	}
	return nil
}

// TryTake implements backend.ImmediateStore. If it has yet to hear of a bucket, it starts
// the lookup that the Take which follows will wait for.
func (s *Store) TryTake(requests []backend.Request, results []backend.Result) (decided bool) {
	if s.mustAskBoard(requests) {
		return false
	}
	pending, _ := s.decideOrAsk(requests, results)
	return pending == nil
}

// mustAskBoard reports whether a call wants the other replicas' very latest counts.
func (s *Store) mustAskBoard(requests []backend.Request) bool {
	return len(requests) > 0 && requests[0].Fresh && s.Board != nil
}

func (s *Store) decideOrAsk(requests []backend.Request, results []backend.Result) (l *lookup, until time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.gather(requests)
	if l, until = s.ask(requests, now); l == nil {
		s.judge(requests, results, now)
	}
	return l, until
}

func (s *Store) decide(requests []backend.Request, results []backend.Result) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.judge(requests, results, s.gather(requests))
}

// gather puts the requests' counters in s.call.
func (s *Store) gather(requests []backend.Request) (now int64) {
	now = s.now()
	s.makeRoom(len(requests), now)
	s.call = s.call[:0]
	for i := range requests {
		s.call = append(s.call, s.counterOf(&requests[i], now))
	}
	return now
}

func (s *Store) judge(requests []backend.Request, results []backend.Result, now int64) {
	for i, c := range s.call {
		results[i] = s.check(c, &requests[i], now)
	}
	admitted := backend.Admits(requests, results)
	for i, c := range s.call {
		r, result := &requests[i], &results[i]
		c.pending = 0
		if r.Op == backend.Take && (r.Always || admitted && !result.Denied) {
			s.pay(c, r, now)
		}
		if r.Op != backend.Peek {
			s.noteUse(c, r, result.Denied)
			s.touch(c, min(limitOf(r), c.limit), result.Denied, now)
		}
		s.read(c, r, result, now)
	}
}

func units(r *backend.Request) float64 { return float64(r.Cost) / r.Shape.Price }

func limitOf(r *backend.Request) float64 { return float64(r.Shape.Capacity) / r.Shape.Price }

// offers reports whether a request is a call that seeks admission.
func offers(r *backend.Request) bool {
	return r.Op == backend.Probe || r.Op == backend.Take && r.Undoes.At == 0
}

// check applies refunds and resets, and tests the rest.
func (s *Store) check(c counter, r *backend.Request, now int64) (result backend.Result) {
	switch r.Op {
	case backend.Reset:
		s.forget(c, now)
		s.broadcasts.reset(string(c.key()), now)
		return result
	case backend.Refund:
		s.refund(c, r, now)
		return result
	}
	if r.Shape.MaxAcceleration > 0 && r.Undoes.At == 0 {
		if until := s.guard(c, r, now); until > now {
			return backend.Result{Denied: true, Surging: true, Wait: microseconds(until - now)}
		}
	}
	cost, limit := units(r), limitOf(r)
	if sh := c.sharing(); sh != nil && r.Op == backend.Take {
		sh.offered += cost
	}
	excess := s.estimate(c, now) + c.pending + cost - limit*(1+tolerance)
	switch {
	case excess > 0:
		result.Denied, result.Wait = true, microseconds(c.waitFor(excess, now))
	case cost > 0 && r.Op != backend.Peek && !s.allows(c, limit, now):
		result.Denied, result.Wait = true, microseconds(s.interval)
	}
	if r.Op == backend.Take && (r.Always || !result.Denied) {
		c.pending += cost
	}
	return result
}

// tolerance is for what adding up floats gets wrong.
const tolerance = 1e-12

func (s *Store) read(c counter, r *backend.Request, result *backend.Result, now int64) {
	result.At = s.chargeTime(c, now) + s.offset
	result.Used = int64(min(s.estimate(c, now)*r.Shape.Price*(1-tolerance), backend.MaxTokens))
	result.Reset = microseconds(max(c.emptyAt()-now, 0))
}

func microseconds(n int64) time.Duration { return time.Duration(n) * time.Microsecond }
