package redis

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"

	goredis "github.com/redis/go-redis/v9"
)

var errNoLayout = errors.New("no node of the redis cluster has answered yet")

// A connection is a go-redis client and what is known of the servers behind it.
type connection struct {
	goredis.UniversalClient
	name    string
	cluster *goredis.ClusterClient // or nil
	// surveyed is set once it is known how keys are spread and, in a cluster, where
	// its slots are. Until then go-redis would block a call to find those.
	surveyed atomic.Bool
	found    atomic.Int32 // a spread
}

func newConnection(client goredis.UniversalClient, e *endpoint) *connection {
	c := &connection{UniversalClient: client, name: strings.Join(e.Addrs, ",")}
	if c.cluster, _ = client.(*goredis.ClusterClient); c.cluster != nil || e.sharded {
		c.found.Store(int32(byTag))
	}
	c.surveyed.Store(e.MasterName != "")
	return c
}

// spread takes each key to be on a server of its own until it knows better, which is
// right for any Redis.
func (c *connection) spread() spread {
	if c.cluster == nil && !c.surveyed.Load() {
		return byKey
	}
	return spread(c.found.Load())
}

// widen reports whether keys are further spread than was known.
func (c *connection) widen(to spread) bool {
	for {
		if known := c.found.Load(); known >= int32(to) || c.found.CompareAndSwap(known, int32(to)) {
			return known < int32(to)
		}
	}
}

func (c *connection) serverOf(ctx context.Context, key string) (string, error) {
	if c.cluster == nil {
		return c.name, nil
	}
	if !c.surveyed.Load() {
		return "", errNoLayout
	}
	master, err := c.cluster.MasterForKey(ctx, key)
	if err != nil {
		return "", err
	}
	return master.Options().Addr, nil
}

// clientFor returns the client of the server that holds a key, which follows no redirect.
func (c *connection) clientFor(ctx context.Context, key string) goredis.UniversalClient {
	if c.cluster != nil {
		if master, err := c.cluster.MasterForKey(ctx, key); err == nil {
			return master
		}
	}
	return c.UniversalClient
}

// rediscover asks a cluster for its layout again, in the background.
func (c *connection) rediscover(ctx context.Context) {
	if c.cluster != nil {
		c.cluster.ReloadState(ctx)
	}
}

// go-redis writes a line to standard error for each failed dial. The store
// reports an outage once, so those lines are for debugging.
func init() { goredis.SetLogger(debugLog{}) }

type debugLog struct{}

func (debugLog) Printf(ctx context.Context, format string, args ...any) {
	slog.DebugContext(ctx, fmt.Sprintf(format, args...))
}
