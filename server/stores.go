package server

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/estimated"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/awsiam"
	"github.com/tollgate-rls/tollgate/server/internal/state/banlist"
	"github.com/tollgate-rls/tollgate/server/internal/state/datadir"
	"github.com/tollgate-rls/tollgate/server/internal/state/guards"
	"github.com/tollgate-rls/tollgate/server/internal/state/learning"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
	"github.com/tollgate-rls/tollgate/server/internal/transport/quicksock"
)

// denialMemory leaves a refund or reset time to show everywhere within 250 ms.
const denialMemory = 150 * time.Millisecond

func (s *server) openStores() error {
	local := memory.New(s.MaxBuckets, s.clock().Now)
	s.run(local.Run)
	open := s.keepInRedis
	if s.Redis.URL == "" {
		open = s.keepInMemory
	}
	exact, err := open(local)
	if err != nil {
		return err
	}
	s.store = exact.Except(func(r *backend.Request) bool { return r.Shape.Algorithm == backend.Estimated }, localRoute(s.estimated))

	stats := func() (buckets, evicted int64) {
		buckets, evicted = local.Stats()
		moreBuckets, moreEvicted := s.estimated.Stats()
		return buckets + moreBuckets, evicted + moreEvicted
	}
	s.metrics.Gauge("buckets", "Buckets in this replica's memory.", func() int64 { n, _ := stats(); return n })
	s.metrics.Total("bucket.evictions", "Live buckets dropped at --max-buckets.", func() int64 { _, n := stats(); return n })
	var warnedOf int64
	s.every(10*time.Second, func() {
		// The first eviction is logged, and then each doubling.
		if _, evicted := stats(); evicted > 2*warnedOf {
			s.log.Warn("--max-buckets is reached, so the usage of some callers is being forgotten", "evicted", evicted)
			warnedOf = evicted
		}
	})
	return nil
}

func localRoute(store backend.Store) backend.Split {
	return func(*backend.Request) backend.Route { return backend.Route{Store: store, Local: true} }
}

func (s *server) openEstimated(board backend.Board, replicas func() int) {
	s.estimated = estimated.New(estimated.Options{
		Board: board, Replicas: replicas, Timeout: s.StoreTimeout, MaxBuckets: s.MaxBuckets, Now: s.clock().Now,
		Surged: func() { s.trips.Add(1) }, Failed: func(error) { s.metrics.StoreErrors.Add("sync") },
	})
	s.metrics.Total("acceleration.trips", "Times that this replica tripped a max_acceleration guard.", s.trips.Load)
	s.run(s.estimated.Run)
}

func (s *server) openLearned(shared learning.Shared) {
	s.learned = learning.New(learning.Options{
		Shared: shared, Now: s.clock().Now, Overflowed: s.metrics.Overflows.Add, Failed: func() { s.metrics.StoreErrors.Add("sync") },
	})
	s.run(s.learned.Run)
}

func (s *server) keepInMemory(local *memory.Store) (backend.Split, error) {
	s.openEstimated(nil, nil)
	s.openLearned(nil)
	s.openBans(nil)
	if s.DataDir == "" {
		s.openPolicy(new(policy.Volatile))
		return localRoute(local), nil
	}
	return localRoute(local), s.openDataDir(local)
}

func (s *server) keepInRedis(local *memory.Store) (backend.Split, error) {
	if s.DataDir != "" {
		s.log.Warn("--data-dir is not used, since everything is kept in Redis")
	}
	route, err := s.openRedis(s.Redis, local)
	if err != nil {
		return nil, err
	}
	if s.PerSecondRedis.URL != "" {
		perSecond, err := s.openRedis(s.PerSecondRedis, local)
		if err != nil {
			return nil, err
		}
		route = route.Except(isRateBySecond, perSecond)
	}
	main := s.redis[0]
	s.openEstimated(main, main.Replicas)
	s.openLearned(learning.Redis{Door: s.redisDoor()})
	s.openBans(banlist.Redis{Door: s.redisDoor()})
	s.openPolicy(main.Table())
	s.metrics.Flag("store.up", "Whether Redis is answering, and in time for most calls.", s.storeKeepsUp)
	s.metrics.Gauge("replicas", "Replicas last seen sharing the Redis.", func() int64 { return int64(main.Replicas()) })
	return route.Except(func(r *backend.Request) bool { return r.Deferred && !r.Fresh }, localRoute(s.openDeferred(route))), nil
}

// redisDoor leads to the main Redis.
func (s *server) redisDoor() redisdoor.Door {
	return redisdoor.Door{Store: s.redis[0], Scope: s.KeyPrefix, Clock: s.redisClock}
}

// isRateBySecond leaves out places and guards, whose Period is a lease or a unit of change.
func isRateBySecond(r *backend.Request) bool {
	return r.Shape.Period == time.Second.Microseconds() && r.Shape.Algorithm != backend.Concurrent && r.Shape.Algorithm != backend.Acceleration
}

func (s *server) openDeferred(exact backend.Store) backend.Store {
	const mostGuards = 100_000
	store := guards.New(guards.Options{
		Exact: exact, Now: s.clock().Now, Most: mostGuards,
		Overflowed: func() { s.metrics.Overflows.Add("acceleration_guards") }, Tripped: func() { s.trips.Add(1) },
	})
	s.run(store.Run)
	return store
}

func (s *server) storeUp() bool {
	return !slices.ContainsFunc(s.redis, func(store *redis.Store) bool { return !store.Healthy() })
}

func (s *server) storeKeepsUp() bool {
	return s.storeUp() && !slices.ContainsFunc(s.redis, (*redis.Store).Slow)
}

// openRedis returns the route to a Redis, by way of on_store_error.
func (s *server) openRedis(settings config.Redis, local backend.Store) (backend.Split, error) {
	secure, err := settings.TLS.ForClient()
	if err != nil {
		return nil, err
	}
	options := redis.Options{
		URL: settings.URL, PasswordFile: settings.PasswordFile, TLS: secure,
		Timeout: cmp.Or(settings.Timeout, s.StoreTimeout), Log: s.log, Clock: s.redisClock, WrapSocket: quicksock.Wrap,
		Scope: s.KeyPrefix, PolicyPrefix: s.PolicyPrefix, CountersOnly: s.RatelimitKeys,
		RememberDenials: denialMemory, SkipSpentCounters: s.SkipSpentCounters,
	}
	if len(s.redis) > 0 {
		options.ReplicaID = s.redis[0].ReplicaID() // the two may be one server
	}
	if settings.AWSCache != "" {
		signer, err := awsiam.New(s.lifetime, settings.AWSCache, cmp.Or(settings.AWSService, awsiam.ElastiCache), settings.AWSRegion, time.Now)
		if err != nil {
			return nil, err
		}
		options.Token, options.TokenLifetime = signer.Token, awsiam.ConnectionLifetime
	}
	store, err := redis.Open(options)
	if err != nil {
		return nil, err
	}
	s.redis, s.closers = append(s.redis, store), append(s.closers, store.Close)
	guarded := &backend.Fallback{
		Shared: store, Local: local, Replicas: store.Replicas,
		Failed: func(err error) { s.metrics.StoreErrors.Add(redis.Cause(err)) },
	}
	return func(r *backend.Request) backend.Route {
		return backend.Route{Store: guarded, Partition: store.Partition(r)}
	}, nil
}

func (s *server) openDataDir(buckets *memory.Store) error {
	dir, err := datadir.Open(s.DataDir, map[string]backend.Saver{"buckets": buckets, "estimates": s.estimated, "learned": s.learned, "bans": s.bans}, s.log)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, func() error { return errors.Join(dir.Save(), dir.Close()) })
	file, err := policy.OpenFile(dir.PolicyFile())
	if err != nil {
		return err
	}
	s.closers = append(s.closers, file.Close)
	s.openPolicy(file)
	s.every(s.SnapshotInterval, func() {
		if err := dir.Save(); err != nil {
			s.metrics.Snapshots.Add("failure")
			s.log.Error("cannot save the buckets", "error", err)
			return
		}
		s.metrics.Snapshots.Add("success")
	})
	return nil
}
