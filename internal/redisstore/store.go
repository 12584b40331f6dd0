// Package redisstore keeps buckets in Redis or Valkey: one server, Sentinel or Cluster.
package redisstore

import (
	"context"
	"crypto/rand"
	"errors"
	"hash/maphash"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

var (
	errTimeout     = errors.New("redis did not answer in time")
	errBreakerOpen = errors.New("redis is failing")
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
// on Redis's clock. Its requests must share a Partition.
type Store struct {
	endpoint  *endpoint
	timeout   time.Duration
	clock     func() time.Time
	log       *slog.Logger
	seed      maphash.Seed
	scope     string
	tableKeys []string

	conn      atomic.Pointer[connection]
	presence  presence
	denials   denials
	spareJobs sync.Pool

	lanesMu sync.RWMutex
	lanes   map[string]*lane // by server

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
		seed: maphash.MakeSeed(), lanes: map[string]*lane{}, presence: presence{id: rand.Text()[:12]},
		denials: denials{lifetime: options.RememberDenials.Microseconds(), skipSpent: options.SkipSpentCounters, results: map[string]recollection{}},
	}
	s.lifetime, s.end = context.WithCancel(context.Background())
	s.conn.Store(newConnection(endpoint.client(), endpoint))
	s.checkIn()
	s.workers.Go(s.keepCheckingIn)
	return s, nil
}

// Close signs this replica off and drops its connections.
func (s *Store) Close() error {
	s.lanesMu.Lock()
	s.end()
	s.lanesMu.Unlock()
	s.workers.Wait()
	s.checkOut()
	return s.conn.Load().Close()
}

// Partition returns a number that is equal for requests one script can reach.
func (s *Store) Partition(r *backend.Request) uint64 {
	if !s.conn.Load().sharded {
		return 0
	}
	var buffer [256]byte
	return maphash.Bytes(s.seed, hashTag(appendKey(buffer[:0], r, 0)))
}

// Take implements backend.Store.
func (s *Store) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	if len(requests) == 0 {
		return nil
	}
	now, patience := time.Now(), s.timeout
	if !deadline.IsZero() {
		patience = min(patience, deadline.Sub(now))
	}
	if s.clock != nil {
		now = s.clock()
	}
	if s.denials.recall(requests, results, now.UnixMicro()) {
		return nil
	}
	j := s.newJob(requests, now.UnixMicro())
	l, err := s.laneFor(j.keys[0])
	if err == nil {
		err = l.submit(j)
	}
	if err != nil {
		s.spareJobs.Put(j)
		return err
	}
	return j.await(patience, results)
}

// scriptClock returns the time to tell a script, 0 for Redis's own, and how long
// keys outlive their buckets. Keys expire in real time, whatever clock is set.
func (s *Store) scriptClock() (now int64, grace time.Duration) {
	if s.clock != nil {
		return s.clock().UnixMicro(), time.Hour
	}
	return 0, time.Second
}

func (s *Store) laneFor(key string) (*lane, error) {
	server, err := s.conn.Load().serverOf(s.lifetime, key)
	if err != nil {
		return nil, err
	}
	s.lanesMu.RLock()
	l := s.lanes[server]
	s.lanesMu.RUnlock()
	if l != nil {
		return l, nil
	}

	s.lanesMu.Lock()
	defer s.lanesMu.Unlock()
	if err := s.lifetime.Err(); err != nil {
		return nil, err
	}
	if s.lanes[server] == nil {
		ctx, stop := context.WithCancel(s.lifetime)
		l := &lane{store: s, server: server, stop: stop, queue: make(chan *job, maxQueued), byTag: map[string]*batch{}}
		s.lanes[server] = l
		s.workers.Go(func() { l.run(ctx) })
	}
	return s.lanes[server], nil
}

// closeLanesExcept ends the lanes of servers that are no longer masters.
func (s *Store) closeLanesExcept(servers map[string]bool) {
	s.lanesMu.Lock()
	defer s.lanesMu.Unlock()
	for server, l := range s.lanes {
		if !servers[server] {
			l.stop()
			delete(s.lanes, server)
		}
	}
}

// Connections returns how many are open, and how many ever were.
func (s *Store) Connections() (open, opened int64) {
	stats := s.conn.Load().PoolStats()
	return int64(stats.TotalConns), int64(max(stats.Misses, stats.TotalConns))
}

// Healthy reports whether Redis answered the last check-in and no breaker is open.
func (s *Store) Healthy() bool {
	s.lanesMu.RLock()
	defer s.lanesMu.RUnlock()
	for _, l := range s.lanes {
		if l.open.Load() {
			return false
		}
	}
	return s.presence.reachable.Load()
}
