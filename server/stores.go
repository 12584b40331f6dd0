package server

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/certs"
	"github.com/tollgate-rls/tollgate/server/internal/datadir"
)

func (s *server) openStores() error {
	local := memory.New(s.MaxBuckets, time.Now)
	s.run(local.Run)
	s.metrics.Gauge("buckets", "Buckets in this replica's memory.", func() int64 { n, _ := local.Stats(); return n })
	s.metrics.Total("bucket.evictions", "Live buckets dropped at --max-buckets.", func() int64 { _, n := local.Stats(); return n })
	if s.Redis.URL == "" {
		s.store = local
		return s.openDataDir(local)
	}
	if s.DataDir != "" {
		s.log.Warn("--data-dir is not used, since everything is kept in Redis")
	}

	route, err := s.openRedis(s.Redis, local)
	if err != nil {
		return err
	}
	if s.PerSecondRedis.URL != "" {
		perSecond, err := s.openRedis(s.PerSecondRedis, local)
		if err != nil {
			return err
		}
		route = route.Except(func(r *backend.Request) bool { return r.Shape.Period == time.Second.Microseconds() }, perSecond)
	}
	s.store = route
	s.openPolicy(s.redis[0].Table())
	s.metrics.Flag("store.up", "Whether Redis is answering.", s.storeUp)
	s.metrics.Gauge("replicas", "Replicas last seen sharing the Redis.", func() int64 { return int64(s.redis[0].Replicas()) })
	return nil
}

func (s *server) storeUp() bool {
	return !slices.ContainsFunc(s.redis, func(store *redis.Store) bool { return !store.Healthy() })
}

// openRedis returns the route to a Redis, by way of on_store_error.
func (s *server) openRedis(settings config.Redis, local backend.Store) (backend.Split, error) {
	secure, err := certs.Client(settings.TLS)
	if err != nil {
		return nil, err
	}
	store, err := redis.Open(redis.Options{
		URL: settings.URL, PasswordFile: settings.PasswordFile, TLS: secure,
		Timeout: cmp.Or(settings.Timeout, s.StoreTimeout), Log: s.log,
	})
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
	if s.DataDir == "" {
		s.openPolicy(new(policy.Volatile))
		return nil
	}
	dir, err := datadir.Open(s.DataDir, buckets, s.log)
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
