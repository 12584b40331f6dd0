package server

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/estimated"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/server/internal/state/banlist"
	"github.com/tollgate-rls/tollgate/server/internal/state/carry"
	"github.com/tollgate-rls/tollgate/server/internal/state/datadir"
	"github.com/tollgate-rls/tollgate/server/internal/state/durability"
	"github.com/tollgate-rls/tollgate/server/internal/state/guards"
	"github.com/tollgate-rls/tollgate/server/internal/state/learning"
)

const (
	maxGuards             = 100_000
	evictionCheckInterval = 10 * time.Second
)

// stores are where a replica keeps what its answers depend on. With Redis, the replicas
// share it all. Without, it is in memory, and is saved if there is a data directory.
type stores struct {
	*environment

	// buckets is the chain of the four below.
	buckets        backend.Store
	memory         *memory.Store
	estimated      *estimated.Store
	redis          *redis.Store // the main one, or nil
	perSecondRedis *redis.Store // or nil

	// carried is the way of backups and restores to the buckets.
	carried carry.Buckets

	learned    *learning.Memory
	bans       *banlist.List
	policy     *policy.Store
	durability *durability.Monitor
	// damagedFiles counts those of the data directory, if there is one.
	damagedFiles func() int64

	// trips counts those of acceleration guards, which two stores and the decider can each find.
	trips atomic.Int64
}

func openStores(env *environment) (*stores, error) {
	s := &stores{environment: env}
	s.damagedFiles = func() int64 { return 0 }
	s.memory = memory.New(s.settings.MaxBuckets, s.clock.Now)
	s.life.run(s.memory.Run)
	open := s.keepInRedis
	if s.settings.Redis.URL == "" {
		open = s.keepInMemory
	}
	if err := open(); err != nil {
		return nil, err
	}
	s.metrics.Gauge("damaged.files", "Files in the data directory that were set aside as damaged.", s.damagedFiles)
	s.buckets = s.chain()
	if s.redis != nil {
		s.buckets = s.carryInRedis(s.buckets)
	}
	s.watchBucketsInMemory()
	return s, nil
}

func (s *stores) keepInMemory() error {
	s.openEstimated(nil, nil)
	s.openLearned(nil)
	s.openBans(nil)
	carried := s.carryInMemory()
	if s.settings.DataDir == "" {
		s.openPolicy(new(policy.Volatile))
		return nil
	}
	return s.openDataDir(carried)
}

func (s *stores) keepInRedis() (err error) {
	if s.settings.DataDir != "" {
		s.log.Warn("--data-dir is not used, since everything is kept in Redis")
	}
	if s.redis, err = s.openRedis(s.settings.Redis, ""); err != nil {
		return err
	}
	if s.settings.PerSecondRedis.URL != "" {
		// The two may be one server, which must not count this replica twice.
		if s.perSecondRedis, err = s.openRedis(s.settings.PerSecondRedis, s.redis.ReplicaID()); err != nil {
			return err
		}
	}
	s.openEstimated(s.redis, s.redis.Replicas)
	s.openLearned(learning.Redis{Door: s.redisDoor()})
	s.openBans(banlist.Redis{Door: s.redisDoor()})
	s.openPolicy(s.redis.Table())
	s.watchEvictions()
	s.metrics.Flag("store.up", "Whether Redis is answering, and in time for most calls.", s.redisKeepsUp)
	s.metrics.Gauge("replicas", "Replicas last seen sharing the Redis.", func() int64 { return int64(s.redis.Replicas()) })
	return nil
}

// locally routes every request to a store that costs no round trip.
func locally(store backend.Store) backend.Split {
	return func(*backend.Request) backend.Route { return backend.Route{Store: store, Local: true} }
}

func isEstimated(r *backend.Request) bool { return r.Shape.Algorithm == backend.Estimated }

// mayBeDeferred chooses the guards of estimated limits, unless the caller must see the original.
func mayBeDeferred(r *backend.Request) bool { return r.Deferred && !r.Fresh }

// isRateBySecond leaves out places and guards, whose Period is a lease or a unit of change.
func isRateBySecond(r *backend.Request) bool {
	isRate := r.Shape.Algorithm != backend.Concurrent && r.Shape.Algorithm != backend.Acceleration
	return isRate && r.Shape.Period == time.Second.Microseconds()
}

func (s *stores) countTrip() { s.trips.Add(1) }

// openEstimated takes nil for both if this replica is alone.
func (s *stores) openEstimated(board backend.Board, replicas func() int) {
	s.estimated = estimated.New(estimated.Options{
		Board:      board,
		Replicas:   replicas,
		Timeout:    s.settings.StoreTimeout,
		MaxBuckets: s.settings.MaxBuckets,
		Now:        s.clock.Now,
		Surged:     s.countTrip,
		Failed:     func(error) { s.metrics.StoreErrors.Add("sync") },
	})
	s.metrics.Total("acceleration.trips", "Times that this replica tripped a max_acceleration guard.", s.trips.Load)
	s.life.run(s.estimated.Run)
}

func (s *stores) openGuards(exact backend.Store) backend.Store {
	store := guards.New(guards.Options{
		Exact:      exact,
		Now:        s.clock.Now,
		Most:       maxGuards,
		Overflowed: s.countOverflow("acceleration_guards"),
		Tripped:    s.countTrip,
	})
	s.life.run(store.Run)
	return store
}

// openLearned takes nil if this replica is alone.
func (s *stores) openLearned(shared learning.Shared) {
	s.learned = learning.New(learning.Options{
		Shared:     shared,
		Now:        s.clock.Now,
		Overflowed: s.metrics.Overflows.Add,
		Failed:     s.countStoreError("sync"),
	})
	s.life.run(s.learned.Run)
}

// openBans takes nil if this replica is alone.
func (s *stores) openBans(shared banlist.Shared) {
	s.bans = banlist.New(banlist.Options{
		Shared:     shared,
		Now:        s.clock.Now,
		Overflowed: s.countOverflow("bans"),
		Log:        s.log,
		Failed:     s.countStoreError("sync"),
	})
	s.life.run(s.bans.Run)
	s.metrics.Gauge("bans.in.force", "Buckets that are banned now, on all replicas.", func() int64 {
		return int64(len(s.bans.InForce()))
	})
}

func (s *stores) openPolicy(table backend.Table) {
	s.durability = &durability.Monitor{
		Redis:      s.redis,
		HasDataDir: s.settings.DataDir != "",
		Log:        s.log,
		Go:         s.life.run,
	}
	s.policy = policy.New(table, policy.Options{
		Now:        s.clock.Now,
		Failed:     s.countStoreError("policy"),
		Overflowed: s.countOverflow("policy_cache"),
		InUse:      s.durability.PolicyInUse,
		Lost:       s.durability.SetPolicyLost,
	})
	s.metrics.Flag("policy.lost", "Whether the store has lost consumers and groups, and they have not been restored.",
		s.durability.PolicyLost)
	s.metrics.Flag("policy.complete", "Whether this replica holds every consumer and group in its cache.", s.policy.HoldsAll)
	s.life.run(s.policy.Run)
}

// openDataDir restores what is in memory from its snapshots, and keeps taking them.
// Consumers and groups are not left to a snapshot, but written to a file as they change.
func (s *stores) openDataDir(carried *carry.Memory) error {
	saved := map[string]backend.Saver{
		"buckets":   s.memory,
		"estimates": s.estimated,
		"learned":   s.learned,
		"bans":      s.bans,
		"restores":  carried.Ledgers(),
	}
	dir, err := datadir.Open(s.settings.DataDir, saved, s.log)
	if err != nil {
		return err
	}
	save := oneAtATime(dir.Save)
	carried.SaveAll = save
	s.life.closeAtEnd(func() error {
		saveErr := save()
		return errors.Join(saveErr, dir.Close())
	})
	file, err := dir.OpenPolicy(s.log)
	if err != nil {
		return err
	}
	s.life.closeAtEnd(file.Close)
	s.openPolicy(file)
	if err := s.durability.WatchFile(file); err != nil {
		return err
	}
	s.damagedFiles = dir.Damaged
	s.life.every(s.settings.SnapshotInterval, func() {
		if err := save(); err != nil {
			s.metrics.Snapshots.Add("failure")
			s.log.Error("cannot save the buckets", "error", err)
			return
		}
		s.metrics.Snapshots.Add("success")
	})
	return nil
}

// watchBucketsInMemory measures the two stores that --max-buckets bounds, as one.
func (s *stores) watchBucketsInMemory() {
	buckets := func() int64 {
		exact, _ := s.memory.Stats()
		estimates, _ := s.estimated.Stats()
		return exact + estimates
	}
	evictions := func() int64 {
		_, exact := s.memory.Stats()
		_, estimates := s.estimated.Stats()
		return exact + estimates
	}
	s.metrics.Gauge("buckets", "Buckets in this replica's memory.", buckets)
	s.metrics.Total("bucket.evictions", "Live buckets dropped at --max-buckets.", evictions)

	var warnedOf int64
	s.life.every(evictionCheckInterval, func() {
		// The first eviction is logged, and then each doubling.
		if evicted := evictions(); evicted > 2*warnedOf {
			s.log.Warn("--max-buckets is reached, so the usage of some callers is being forgotten", "evicted", evicted)
			warnedOf = evicted
		}
	})
}
