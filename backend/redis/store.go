// Package redis keeps buckets in Redis or Valkey: one server, Sentinel or Cluster.
package redis

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"hash/maphash"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend"
)

var (
	errTimeout     = errors.New("redis did not answer in time")
	errBreakerOpen = errors.New("redis is failing")
	errCrossSlot   = errors.New("redis refuses a script across slots")
	errOverloaded  = errors.New("too many calls are waiting for redis")
)

// Cause sorts an error from Take into timeout, breaker_open, overloaded or redis.
func Cause(err error) string {
	switch {
	case errors.Is(err, errTimeout):
		return "timeout"
	case errors.Is(err, errBreakerOpen):
		return "breaker_open"
	case errors.Is(err, errOverloaded):
		return "overloaded"
	}
	return "redis"
}

// Store is a backend.Store in Redis. A call takes one round trip and is decided
// on Redis's clock, unless it is on counters.
type Store struct {
	endpoint  *endpoint
	timeout   time.Duration
	clock     func() time.Time
	log       *slog.Logger
	seed      maphash.Seed
	scope     string
	tableKeys []string

	conn     atomic.Pointer[connection]
	joining  sync.Mutex
	replaced []*connection

	needsScripts, needsReplicas atomic.Bool
	checkNow                    chan struct{}
	health                      health
	presence                    presence
	denials                     denials
	owed                        owedFrees

	lanesMu   sync.RWMutex
	lanes     map[laneName]*lane
	spareJobs sync.Pool
	returning atomic.Int64 // about how many calls were put off, and are not back yet

	lifetime context.Context
	end      context.CancelFunc
	workers  sync.WaitGroup
}

// Open returns a store even if Redis is not up yet; it fails only on bad options.
func Open(options Options) (*Store, error) {
	endpoint, err := options.endpoint()
	if err != nil {
		return nil, err
	}
	s := &Store{
		endpoint: endpoint, timeout: options.Timeout, clock: options.Clock, log: options.Log,
		scope: options.Scope, tableKeys: tableKeys(options.PolicyPrefix),
		seed: maphash.MakeSeed(), lanes: map[laneName]*lane{}, presence: presence{id: cmp.Or(options.ReplicaID, rand.Text()[:12])},
		checkNow: make(chan struct{}, 1), health: health{judgedAt: time.Now()}, owed: owedFrees{added: make(chan struct{}, 1)},
		denials: denials{lifetime: options.RememberDenials.Microseconds(), skipSpent: options.SkipSpentCounters, results: map[string]recollection{}},
	}
	s.needsScripts.Store(!options.CountersOnly)
	s.needsReplicas.Store(!options.CountersOnly)
	s.lifetime, s.end = context.WithCancel(context.Background())
	s.conn.Store(newConnection(endpoint.client(), endpoint))
	s.check()
	s.workers.Go(s.keepChecking)
	s.workers.Go(s.keepFreeing)
	return s, nil
}

// Close signs this replica off and drops its connections.
func (s *Store) Close() error {
	s.lanesMu.Lock()
	s.end()
	s.lanesMu.Unlock()
	s.workers.Wait()
	s.checkOut()
	err := s.conn.Load().Close()
	for _, conn := range s.replaced {
		err = errors.Join(err, conn.Close())
	}
	return err
}

// Partition returns a number that is equal for requests that can be decided together.
func (s *Store) Partition(r *backend.Request) uint64 {
	spread := s.conn.Load().spread()
	switch {
	case r.Shape.Algorithm == backend.Counter:
		return math.MaxUint64
	case spread == oneServer:
		return 0
	}
	return maphash.String(s.seed, spread.placeOf(string(r.Key)))
}

// Take implements backend.Store.
func (s *Store) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	err := backend.Split(s.route).Take(deadline, requests, results)
	if err != nil && len(requests) > 1 && errors.Is(err, errCrossSlot) {
		// Nothing ran, and the call now falls into parts.
		err = backend.Split(s.route).Take(deadline, requests, results)
	}
	s.health.count(err)
	return err
}

// TryTake implements backend.ImmediateStore. It decides only by a denial that it remembers.
func (s *Store) TryTake(requests []backend.Request, results []backend.Result) (decided bool) {
	decided = backend.Split(s.route).TryTake(requests, results)
	if decided {
		s.health.count(nil)
	}
	return decided
}

func (s *Store) route(r *backend.Request) backend.Route {
	if r.Shape.Algorithm == backend.Counter {
		return backend.Route{Store: (*counters)(s)}
	}
	return backend.Route{Store: (*scripted)(s), Partition: s.Partition(r)}
}

// scripted is the backend.Store for Tollgate's own buckets, which one script can reach.
type scripted Store

// Take implements backend.Store.
func (b *scripted) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	s := (*Store)(b)
	now, patience := s.begin(deadline)
	if s.denials.recall(requests, results, now) {
		return nil
	}
	s.noteReturn()
	j := s.newJob(requests, now)
	err := s.submit(j)
	sent := err == nil
	if sent {
		err = j.await(patience, results)
	}
	if err != nil {
		s.oweFrees(requests, err, sent)
	}
	return err
}

// TryTake implements backend.ImmediateStore.
func (b *scripted) TryTake(requests []backend.Request, results []backend.Result) (decided bool) {
	return (*Store)(b).recallOrPutOff(requests, results)
}

// recallOrPutOff answers from a denial moments ago. Anything else takes a round trip, so
// it notes that the caller will be back for one.
func (s *Store) recallOrPutOff(requests []backend.Request, results []backend.Result) (decided bool) {
	now, _ := s.begin(time.Time{})
	if s.denials.recall(requests, results, now) {
		return true
	}
	s.returning.Add(1)
	return false
}

// noteReturn counts off a call that was put off, if there are any.
func (s *Store) noteReturn() {
	if s.returning.Load() > 0 {
		s.returning.Add(-1)
	}
}

// begin returns this replica's time, and how long a call may wait.
func (s *Store) begin(deadline time.Time) (now int64, patience time.Duration) {
	t, patience := time.Now(), s.timeout
	if !deadline.IsZero() {
		patience = min(patience, deadline.Sub(t))
	}
	if s.clock != nil {
		t = s.clock()
	}
	return t.UnixMicro(), patience
}

// submit takes the job back if it fails.
func (s *Store) submit(j *job) error {
	l, err := s.laneFor(j.keys[0], j.shapes[0].Algorithm == backend.Counter)
	if err == nil {
		err = l.submit(j)
	}
	if err != nil {
		s.spareJobs.Put(j)
	}
	return err
}

// scriptClock returns the time to tell a script, 0 for Redis's own, and how long
// keys outlive their buckets. Keys expire in real time, whatever clock is set.
func (s *Store) scriptClock() (now int64, grace time.Duration) {
	if s.clock != nil {
		return s.clock().UnixMicro(), time.Hour
	}
	return 0, time.Second
}

func (s *Store) laneFor(key string, counters bool) (*lane, error) {
	server, err := s.conn.Load().serverOf(s.lifetime, key)
	if err != nil {
		return nil, err
	}
	name := laneName{server, counters}
	s.lanesMu.RLock()
	l := s.lanes[name]
	s.lanesMu.RUnlock()
	if l != nil {
		return l, nil
	}

	s.lanesMu.Lock()
	defer s.lanesMu.Unlock()
	if err := s.lifetime.Err(); err != nil {
		return nil, err
	}
	if s.lanes[name] == nil {
		ctx, stop := context.WithCancel(s.lifetime)
		l := &lane{
			laneName: name, store: s, stop: stop, queue: make(chan *job, maxQueued),
			inFlight: make(chan struct{}, maxInFlight), detours: make(chan struct{}, maxDetours), breaker: breaker{suspicion: make(chan sample, 1)},
		}
		s.lanes[name] = l
		s.workers.Go(func() { l.run(ctx) })
	}
	return s.lanes[name], nil
}

// closeLanesExcept ends the lanes of servers that are no longer masters.
func (s *Store) closeLanesExcept(servers map[string]bool) {
	s.lanesMu.Lock()
	defer s.lanesMu.Unlock()
	for name, l := range s.lanes {
		if !servers[name.server] {
			l.stop()
			delete(s.lanes, name)
		}
	}
}

// Client returns the client in use, for those who keep other data in the same Redis.
// Ask for it at each use, since it is replaced if the address proves to be a cluster's.
func (s *Store) Client() goredis.UniversalClient { return s.conn.Load().UniversalClient }

// Connections returns how many are open, and how many ever were.
func (s *Store) Connections() (open, opened int64) {
	stats := s.conn.Load().PoolStats()
	return int64(stats.TotalConns), int64(max(stats.Misses, stats.TotalConns))
}
