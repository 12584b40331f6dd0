package redisdoor

import (
	"context"
	"strconv"
	"strings"
	"sync"

	goredis "github.com/redis/go-redis/v9"
)

// infoScript is a script because proxies do not pass INFO on. Its key only chooses the server.
var infoScript = goredis.NewScript(`return redis.call('INFO', 'stats') .. redis.call('INFO', 'memory')`)

// Evicted is what one server says of its evictions.
type Evicted struct {
	// Keys is how many it has evicted since it started.
	Keys int64
	// AnyKey is set if it also evicts keys that have no TTL.
	AnyKey bool
}

// Evictions asks each master of a cluster, or else the one server that a script reaches. Even
// with an error, it returns the answers of those that gave one, by their addresses.
func (d Door) Evictions(ctx context.Context) (map[string]Evicted, error) {
	servers := map[string]Evicted{}
	cluster, isCluster := d.Store.Client().(*goredis.ClusterClient)
	if !isCluster {
		info, err := d.Run(ctx, infoScript, []string{d.KeyStart("info")}).Text()
		if err == nil {
			servers[""] = parseEvicted(info)
		}
		return servers, err
	}

	var mu sync.Mutex // go-redis visits the masters in parallel.
	err := cluster.ForEachMaster(ctx, func(ctx context.Context, master *goredis.Client) error {
		info, err := master.Info(ctx).Result()
		if err != nil {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		servers[master.Options().Addr] = parseEvicted(info)
		return nil
	})
	return servers, err
}

func parseEvicted(info string) Evicted {
	_, rest, _ := strings.Cut(info, "\nevicted_keys:")
	count, _, _ := strings.Cut(rest, "\r")
	keys, _ := strconv.ParseInt(count, 10, 64) // A server that does not say counts as having evicted none.
	return Evicted{Keys: keys, AnyKey: strings.Contains(info, "maxmemory_policy:allkeys")}
}
