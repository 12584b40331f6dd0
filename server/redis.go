package server

import (
	"cmp"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/awsiam"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
	"github.com/tollgate-rls/tollgate/server/internal/transport/quicksock"
)

// denialMemory is how long a replica repeats a denial without asking Redis again. It
// leaves a refund or a reset time to show everywhere within 250 ms.
const denialMemory = 150 * time.Millisecond

// openRedis lets the store choose this replica's id, if replicaID is empty.
func (e *environment) openRedis(server config.Redis, replicaID string) (*redis.Store, error) {
	secure, err := server.TLS.ForClient()
	if err != nil {
		return nil, err
	}
	options := redis.Options{
		URL:               server.URL,
		PasswordFile:      server.PasswordFile,
		TLS:               secure,
		Timeout:           cmp.Or(server.Timeout, e.settings.StoreTimeout),
		Log:               e.log,
		Clock:             e.redisClock,
		WrapSocket:        quicksock.Wrap,
		ReplicaID:         replicaID,
		Scope:             e.settings.KeyPrefix,
		PolicyPrefix:      e.settings.PolicyPrefix,
		CountersOnly:      e.settings.RatelimitKeys,
		RememberDenials:   denialMemory,
		SkipSpentCounters: e.settings.SkipSpentCounters,
	}
	if e.redisHook != nil {
		options.Hook = e.redisHook(server)
	}
	if server.AWSCache != "" {
		awsService := cmp.Or(server.AWSService, awsiam.ElastiCache)
		signer, err := awsiam.New(e.life.ctx, server.AWSCache, awsService, server.AWSRegion, time.Now)
		if err != nil {
			return nil, err
		}
		options.Token = signer.Token
		options.TokenLifetime = awsiam.ConnectionLifetime
	}
	store, err := redis.Open(options)
	if err != nil {
		return nil, err
	}
	e.life.closeAtEnd(store.Close)
	return store, nil
}

// withFallback routes every request to a Redis, by way of on_store_error.
func (e *environment) withFallback(shared *redis.Store, local backend.Store) backend.Split {
	fallback := &backend.Fallback{
		Shared:   shared,
		Local:    local,
		Replicas: shared.Replicas,
		Failed:   func(err error) { e.metrics.StoreErrors.Add(redis.Cause(err)) },

		Overflowed: e.countOverflow("bucket_levels"),
	}
	return func(r *backend.Request) backend.Route {
		// The partition keeps apart the keys that one script could not reach together.
		return backend.Route{Store: fallback, Partition: shared.Partition(r)}
	}
}

// redisDoor leads to the main Redis.
func (s *stores) redisDoor() redisdoor.Door {
	return redisdoor.Door{Store: s.redis, Scope: s.settings.KeyPrefix, Clock: s.redisClock}
}

// everyRedis returns none, or the main one, or that and then the per-second one.
func (s *stores) everyRedis() []*redis.Store {
	switch {
	case s.redis == nil:
		return nil
	case s.perSecondRedis == nil:
		return []*redis.Store{s.redis}
	}
	return []*redis.Store{s.redis, s.perSecondRedis}
}

// redisIsUp is also true if there is no Redis.
func (s *stores) redisIsUp() bool {
	isFailing := func(store *redis.Store) bool { return !store.Healthy() }
	return !slices.ContainsFunc(s.everyRedis(), isFailing)
}

// redisKeepsUp reports whether it is up, and also answers in time for most calls.
func (s *stores) redisKeepsUp() bool {
	return s.redisIsUp() && !slices.ContainsFunc(s.everyRedis(), (*redis.Store).Slow)
}
