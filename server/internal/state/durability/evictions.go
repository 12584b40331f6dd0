package durability

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
)

const (
	evictionInterval        = 5 * time.Second
	evictionWarningInterval = 10 * time.Minute
)

// Evictions counts the keys that one Redis, or all the masters of a cluster, evict while this
// replica runs. Redis does not say whose keys they were, and a bucket that is evicted starts afresh.
type Evictions struct {
	Redis *redis.Store
	Log   *slog.Logger
	// Count is added to, and may be shared with the Evictions of another Redis.
	Count *atomic.Int64

	// last has each server's own count, when it was last asked.
	last    map[string]int64
	warning bounded.Sometimes
}

// Run asks Redis every few seconds until ctx ends.
func (e *Evictions) Run(ctx context.Context) {
	for {
		pause := evictionInterval
		// The Redis of a store that keeps only counters may refuse all other commands.
		if !e.Redis.Reachable() || e.Redis.CountersOnly() {
			pause = healthInterval
		} else {
			err := e.Check(ctx)
			if err != nil && e.Redis.Healthy() {
				pause = askInterval // It may be refusing, and log each refusal.
			}
		}
		if !background.Sleep(ctx, pause) {
			return
		}
	}
}

// Check adds to Count what each server that answers has evicted since it last did.
func (e *Evictions) Check(ctx context.Context) error {
	servers, err := redisdoor.Door{Store: e.Redis}.Evictions(ctx)
	if e.last == nil {
		e.last = map[string]int64{}
	}
	var evicted int64
	for name, server := range servers {
		before, isKnown := e.last[name]
		e.last[name] = server.Keys
		if !isKnown {
			continue
		}
		if server.Keys < before {
			before = 0 // It has restarted, or its statistics have been reset.
		}
		evicted += server.Keys - before
	}
	e.Count.Add(evicted)
	if evicted > 0 && e.warning.IsDue(time.Now(), evictionWarningInterval) {
		e.Log.Warn("Redis is full and is evicting keys, so limits forget usage; give it more memory", "evicted", evicted)
	}
	return err
}
