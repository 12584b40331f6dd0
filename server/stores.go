package server

import (
	"errors"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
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

	var route backend.Split
	var err error
	if s.redis, route, err = s.openRedis(s.Redis, local); err != nil {
		return err
	}
	s.store = route
	s.metrics.Flag("store.up", "Whether Redis is answering.", s.redis.Healthy)
	s.metrics.Gauge("replicas", "Replicas last seen sharing the Redis.", func() int64 { return int64(s.redis.Replicas()) })
	return nil
}

// openRedis returns the store, and the route to it by way of on_store_error.
func (s *server) openRedis(settings config.Redis, local backend.Store) (*redis.Store, backend.Split, error) {
	options := redis.Options{URL: settings.URL, PasswordFile: settings.PasswordFile, Timeout: s.StoreTimeout, Log: s.log}
	if settings.TLS != (config.TLS{}) {
		var err error
		if options.TLS, err = certs.Client(settings.TLS); err != nil {
			return nil, nil, err
		}
	}
	store, err := redis.Open(options)
	if err != nil {
		return nil, nil, err
	}
	s.closers = append(s.closers, store.Close)
	guarded := &backend.Fallback{
		Shared: store, Local: local, Replicas: store.Replicas,
		Failed: func(err error) { s.metrics.StoreErrors.Add(redis.Cause(err)) },
	}
	return store, func(r *backend.Request) backend.Route {
		return backend.Route{Store: guarded, Partition: store.Partition(r)}
	}, nil
}

func (s *server) openDataDir(buckets *memory.Store) error {
	if s.DataDir == "" {
		return nil
	}
	dir, err := datadir.Open(s.DataDir, buckets, s.log)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, func() error { return errors.Join(dir.Save(), dir.Close()) })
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
