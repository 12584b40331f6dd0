package redis

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"log/slog"
	"math"
	"sync"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend"
)

// Store is a [backend.Store] in Redis. It is safe for concurrent use.
//
// A call whose requests share a [Store.Partition] takes one round trip, and is decided in
// one atomic step, unless it has thousands of keys. Any other call is decided in parts, as [backend.Split] describes, and a
// call on counters may take several round trips. Those never admit too much either, but for
// a moment they may hold tokens that they then give back.
//
// A charge is never sent again when its reply is lost, so it lands at most once. After a
// timeout the caller cannot know whether it did.
//
// The store fails quickly where waiting would not help. A call waits no longer than
// [Options.Timeout], and fails at once if 16,384 requests are already queued for its server,
// or while that server's circuit breaker is open. [Cause] tells these apart, and
// [backend.Fallback] can answer instead. The store reconnects and recovers by itself.
type Store struct {
	settings  *settings
	connector *connector
	lanes     *lanes
	denials   *denials
	owed      *owedFrees
	needs     *needs
	refusals  *refusals
	health    *health
	presence  *presence
	table     *table
	workers   *workers
}

// settings are the options that the store goes on using once it is open. They never change.
type settings struct {
	timeout  time.Duration
	clock    func() time.Time // nil except in tests
	borrowed *borrowedClock
	log      *slog.Logger
	seed     maphash.Seed // for Partition
}

// workers are the store's goroutines, which Close stops and waits for.
type workers struct {
	sync.WaitGroup
	lifetime context.Context
	stop     context.CancelFunc
}

// Open returns a store even if Redis is not up yet; it fails only on bad options. It tries
// Redis once before it returns, so [Store.Healthy] can be asked at once.
func Open(options Options) (*Store, error) {
	endpoint, err := options.endpoint()
	if err != nil {
		return nil, err
	}
	needs := newNeeds(options.CountersOnly)
	refusals := newRefusals(options.Log, needs.added)
	endpoint.hooks = []goredis.Hook{plainHandshake{}, refusals}
	if options.Hook != nil {
		endpoint.hooks = append(endpoint.hooks, options.Hook)
	}
	connector := newConnector(endpoint, options.Log)
	borrowed := newBorrowedClock()
	lifetime, stop := context.WithCancel(context.Background())
	s := &Store{
		settings: &settings{
			timeout:  options.Timeout,
			clock:    options.Clock,
			borrowed: borrowed,
			log:      options.Log,
			seed:     maphash.MakeSeed(),
		},
		connector: connector,
		lanes:     &lanes{byName: map[laneName]*lane{}},
		denials:   newDenials(options.RememberDenials, options.SkipSpentCounters),
		owed:      newOwedFrees(),
		needs:     needs,
		refusals:  refusals,
		health:    &health{judgedAt: time.Now()},
		presence:  &presence{id: cmp.Or(options.ReplicaID, randomName()), scope: options.Scope},
		table:     newTable(connector, borrowed, options.PolicyPrefix),
		workers:   &workers{lifetime: lifetime, stop: stop},
	}
	s.check()
	s.workers.Go(s.keepChecking)
	s.workers.Go(s.keepFreeing)
	return s, nil
}

// Close signs this replica off and drops its connections.
func (s *Store) Close() error {
	// Lanes are started under this lock, so none can start once the wait has begun.
	s.lanes.mu.Lock()
	s.workers.stop()
	s.lanes.mu.Unlock()

	s.workers.Wait()
	s.checkOut()
	return s.connector.close()
}

// countersPartition holds all counters. They share no script, so their keys do not matter.
const countersPartition = math.MaxUint64

// Partition returns a number that is equal for requests that can be decided together. It
// may change as the store learns how Redis spreads its keys, so it is not to be kept.
func (s *Store) Partition(r *backend.Request) uint64 {
	if r.Shape.Algorithm == backend.Counter {
		return countersPartition
	}
	spread := s.connector.current().spread()
	switch spread {
	case oneServer:
		return 0
	case byTag:
		return maphash.Bytes(s.settings.seed, hashTagOfBytes(r.Key))
	}
	return maphash.Bytes(s.settings.seed, r.Key)
}

// Take implements [backend.Store].
func (s *Store) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	return s.concludeTake(deadline, requests, results, s.takeByRoutes(deadline, requests, results))
}

func (s *Store) takeByRoutes(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	if mayBeTooLong(requests) {
		return s.routeInPieces(requests).Take(deadline, requests, results)
	}
	return backend.Split(s.route).Take(deadline, requests, results)
}

// concludeTake is given the outcome of a call's first try.
func (s *Store) concludeTake(deadline time.Time, requests []backend.Request, results []backend.Result, err error) error {
	if err != nil && len(requests) > 1 && errors.Is(err, errCrossSlot) {
		// Redis ran none of the script, and its refusal has shown that it goes by slots.
		// So this time the call is divided into parts that it accepts.
		err = s.takeByRoutes(deadline, requests, results)
	}
	s.health.count(err)
	return err
}

// TryTake implements [backend.ImmediateStore]. It decides a call only if it remembers a
// denial of it (see [Options.RememberDenials]).
func (s *Store) TryTake(requests []backend.Request, results []backend.Result) (decided bool) {
	decided = backend.Split(s.route).TryTake(requests, results)
	if decided {
		s.health.count(nil)
	}
	return decided
}

func (s *Store) route(r *backend.Request) backend.Route {
	if r.Shape.Algorithm == backend.Counter {
		return backend.Route{Store: counterStore{s}}
	}
	return backend.Route{Store: scriptStore{s}, Partition: s.Partition(r)}
}

// recallOrExpect answers from a denial moments ago. Anything else takes a round trip, so
// it notes that the caller will be back for one.
func (s *Store) recallOrExpect(requests []backend.Request, results []backend.Result) (decided bool) {
	if s.denials.mayKnowAny() && s.denials.recall(requests, results, s.settings.now()) {
		return true
	}
	s.lanes.expected.Add(1)
	return false
}

// now returns this replica's time in Unix microseconds.
func (s *settings) now() int64 {
	if s.clock != nil {
		return s.clock().UnixMicro()
	}
	return time.Now().UnixMicro()
}

// beginCall returns this replica's time, and when a call is to stop waiting for Redis.
func (s *settings) beginCall(deadline time.Time) (now int64, giveUpAt time.Time) {
	// A deadline is in real time, even when a test has set the clock.
	realNow := time.Now()
	giveUpAt = realNow.Add(s.timeout)
	if !deadline.IsZero() && deadline.Before(giveUpAt) {
		giveUpAt = deadline
	}
	if s.clock != nil {
		return s.clock().UnixMicro(), giveUpAt
	}
	return realNow.UnixMicro(), giveUpAt
}

// scriptClock returns the time to tell a script, which is 0 for Redis's own, and how long
// keys are to outlive their buckets.
func (s *settings) scriptClock() (now int64, grace time.Duration) {
	if s.clock != nil {
		// Keys expire in real time, and must not do so while a test's clock stands still.
		return s.clock().UnixMicro(), time.Hour
	}
	return s.borrowed.forScript(), time.Second
}

// Client returns the go-redis client in use, for keeping other data in the same Redis. Ask
// for it at each use, since it is replaced if the address proves to be a cluster's. The
// store owns it, so the caller must not close it.
func (s *Store) Client() goredis.UniversalClient {
	return s.connector.current().UniversalClient
}

// Connections returns how many connections to Redis are open, and how many ever were.
func (s *Store) Connections() (open, opened int64) {
	// The pool opens a connection each time that it misses an idle one.
	stats := s.connector.current().PoolStats()
	return int64(stats.TotalConns), int64(max(stats.Misses, stats.TotalConns))
}
