// Package redisdoor is how a feature keeps its own data in the Redis that holds the
// buckets. The feature brings its scripts and the names of its keys, so the Redis store
// needs to know nothing of bans, learned weights, history or reports.
package redisdoor

import (
	"context"
	"net/url"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A Door leads to one Redis, for the replicas that share a scope. Its commands use the
// store's client directly: they are not batched with calls, and the store's circuit
// breaker neither holds them back nor counts their failures.
type Door struct {
	Store *redis.Store
	// Scope is the --key-prefix, which keeps apart the services that share a Redis.
	Scope string
	// Clock, if set, stands in for Redis's own in tests.
	Clock func() time.Time
}

// NewTimedScript returns a script that can call clock with what Time returns.
func NewTimedScript(source string) *goredis.Script {
	return goredis.NewScript(storage.ClockLua + source)
}

// Time returns what to pass to a script's clock: 0 for Redis's own time, or else
// Unix microseconds.
func (d Door) Time() int64 {
	if d.Clock == nil {
		return d.Store.ScriptTime()
	}
	return d.Clock().UnixMicro()
}

// KeyStart returns how the keys of a feature begin. They share a hash tag, so that one
// script can reach them all, even in a cluster.
func (d Door) KeyStart(feature string) string {
	// The scope is escaped, since a brace in it would end the hash tag.
	return storage.KeyPrefix + "{" + feature + ":" + url.QueryEscape(d.Scope) + "}"
}

// Run runs a script, and loads it first if Redis lacks it.
func (d Door) Run(ctx context.Context, script *goredis.Script, keys []string, args ...any) *goredis.Cmd {
	return script.Run(ctx, d.Store.Client(), keys, args...)
}
