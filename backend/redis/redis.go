// Package redis keeps buckets in Redis or Valkey: one server, Sentinel or Cluster.
// It is the public face of internal/redisstore.
package redis

import (
	"context"
	"crypto/tls"
	"log/slog"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/redisstore"
)

// Options say how to reach Redis.
type Options struct {
	// URL is redis[s]://[user:password@]host[:port][,host[:port]...][/db][?query]
	// or unix://[user:password@]/path[?query].
	URL          string
	PasswordFile string             // read at each new connection
	TLS          func() *tls.Config // asked at each new connection; turns TLS on whatever the scheme
	Timeout      time.Duration
	Log          *slog.Logger

	// RememberDenials is how long a denial may be repeated without asking Redis.
	// With SkipSpentCounters that goes for counters that are always charged, too.
	RememberDenials   time.Duration
	SkipSpentCounters bool

	// Clock, if set, stands in for Redis's clock, for tests.
	Clock func() time.Time
}

// Store is a backend.Store in Redis. A call takes one round trip and is decided
// on Redis's clock. Its requests must share a Partition.
type Store struct{ inner *redisstore.Store }

// Open returns a store even if Redis is not up yet; it fails only on bad options.
func Open(o Options) (*Store, error) {
	inner, err := redisstore.Open(redisstore.Options{
		URL: o.URL, PasswordFile: o.PasswordFile, TLS: o.TLS, Timeout: o.Timeout, Log: o.Log,
		RememberDenials: o.RememberDenials, SkipSpentCounters: o.SkipSpentCounters, Clock: o.Clock,
	})
	if err != nil {
		return nil, err
	}
	return &Store{inner}, nil
}

// Cause sorts an error from Take into timeout, breaker_open, overloaded or redis.
func Cause(err error) string { return redisstore.Cause(err) }

// Close signs this replica off and drops its connections.
func (s *Store) Close() error { return s.inner.Close() }

// Partition returns a number that is equal for requests one script can reach.
func (s *Store) Partition(r *backend.Request) uint64 { return s.inner.Partition(r) }

// Take implements backend.Store.
func (s *Store) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	return s.inner.Take(deadline, requests, results)
}

// Exchange implements backend.Board.
func (s *Store) Exchange(ctx context.Context, posts []backend.Post) (now int64, err error) {
	return s.inner.Exchange(ctx, posts)
}

// Table returns the table that holds policy. Its keys have no TTL.
func (s *Store) Table() backend.SharedTable { return s.inner.Table() }

// MayEvictTable reports whether Redis is set to evict keys that have no TTL.
func (s *Store) MayEvictTable(ctx context.Context) (bool, error) { return s.inner.MayEvictTable(ctx) }

// Replicas returns how many replicas were last seen, this one included.
func (s *Store) Replicas() int { return s.inner.Replicas() }

// Connections returns how many are open, and how many ever were.
func (s *Store) Connections() (open, opened int64) { return s.inner.Connections() }

// Healthy reports whether Redis answered the last check-in and no breaker is open.
func (s *Store) Healthy() bool { return s.inner.Healthy() }
