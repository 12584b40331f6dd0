// Package estimated keeps cluster-wide limits without a round trip for each call.
//
// Each replica counts exactly what it admits in the trailing period, and every
// interval swaps a count report with its peers, by way of a [backend.Board]. A call
// must then pass two tests:
//
//   - The estimate: its own count, plus each peer's reported count carried
//     forward by that peer's velocity and acceleration, must leave room for it.
//   - The allowance: between reports a replica spends only its part of the room,
//     which is shared out by demand and claimed in the report. The estimate
//     cannot see a sudden burst, and without this every replica would spend the
//     same room.
//
// What it gives up is exactness. A replica that is alone never goes over the limit, but
// several may each overshoot by a call, and one that has not used a bucket lately spends
// from what it last heard. While the board is away each keeps to its part of the room.
// At Options.MaxBuckets the least used buckets are forgotten, but those of registered
// consumers and of long periods last. docs/algorithms.md gives the bounds.
//
// Amounts are in the limit's units, so a changed limit keeps its usage. Times are
// microseconds on this replica's monotonic clock, unless they are the board's. The room
// of a bucket is its limit less its count, and a charge leaves when it is a period old.
package estimated

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/internal/eviction"
)

// Options are what a Store works with.
type Options struct {
	// Board is where reports are exchanged. It is nil for a replica that is alone.
	Board backend.Board
	// Replicas returns how many share the Board, this one included. It is not called without one.
	Replicas func() int
	// MaxBuckets bounds the buckets that are held. Every eight entries of their logs
	// count as a further one.
	MaxBuckets int
	// Now is the clock.
	Now func() time.Time
	// Surged is told when this replica trips a bucket's acceleration guard. It is
	// called with the store locked.
	Surged func()
	// Failed is told when an exchange fails.
	Failed func(error)
	// Timeout is the longest that a call waits to hear of a bucket, 250 ms if zero.
	Timeout time.Duration
}

// Store is a backend.Store for backend.Estimated buckets. One lock covers all of them,
// and it is never held while the board is asked.
type Store struct {
	Options
	id      uint32    // tells this replica's reports from its peers'
	started time.Time // the zero of its clock

	exchanging sync.Mutex    // one exchange at a time, so that reports arrive in order
	hurry      chan struct{} // asks Run for an exchange before the interval is over

	// mu guards all that follows.
	mu       sync.Mutex
	counters table
	entries  int // of every log, which count towards MaxBuckets
	classes  [eviction.Classes]class
	evicted  int64     // counters that were dropped while they still held something
	call     []counter // of the call being decided, one for each request
	queues
	broadcasts broadcasts
	audits     audits
	lookups    lookups

	interval int64   // between exchanges
	inUse    bool    // some rule is estimated
	offset   int64   // the board's time less ours; until that is known, Unix time's
	heardAt  int64   // of the latest exchange; 0 before the first
	replicas float64 // as of the latest exchange
}

// headStart is the time at which a store starts, so that a time of 0 means never.
const headStart = time.Hour

// New returns a store that shares its counts while Run does.
func New(options Options) *Store {
	s := &Store{
		Options:    options,
		id:         rand.Uint32(),
		started:    options.Now().Add(-headStart),
		hurry:      make(chan struct{}, 1),
		counters:   newTable(),
		broadcasts: newBroadcasts(),
		interval:   time.Second.Microseconds(),
		replicas:   1,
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
		// A second exchange publishes any reset before the caller is told that it is done.
		return s.exchange(context.Background(), requests)
	}
	awaited, until := s.decideOrLookUp(requests, results)
	if awaited != nil {
		awaited.await(until, deadline)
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
	awaited, _ := s.decideOrLookUp(requests, results)
	return awaited == nil
}

// mustAskBoard reports whether a call wants the other replicas' very latest counts. Its
// first request speaks for all.
func (s *Store) mustAskBoard(requests []backend.Request) bool {
	return len(requests) > 0 && requests[0].Fresh && s.Board != nil
}

// decideOrLookUp decides a call, or else returns the lookup that it should wait for first,
// and when to give up on that.
func (s *Store) decideOrLookUp(requests []backend.Request, results []backend.Result) (awaited *lookup, until time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.gather(requests)
	awaited, until = s.lookupFor(requests, now)
	if awaited == nil {
		s.judge(requests, results, now)
	}
	return awaited, until
}

// decide decides a call by what is known now.
func (s *Store) decide(requests []backend.Request, results []backend.Result) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.gather(requests)
	s.judge(requests, results, now)
}

// Stats returns the buckets held, and the live ones evicted so far.
func (s *Store) Stats() (buckets, evicted int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int64(s.counters.size), s.evicted
}

func microseconds(n int64) time.Duration { return time.Duration(n) * time.Microsecond }

const microsecondsPerSecond = 1e6

func seconds(microseconds int64) float64 { return float64(microseconds) / microsecondsPerSecond }
