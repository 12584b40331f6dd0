package redischeck

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

const (
	timedTrips = 9
	// slowTrip is half of the 20 ms that Envoy waits for an answer by default.
	slowTrip = 10 * time.Millisecond
)

// inspect asks each server about itself. It returns an error if one does not answer.
func (r *Redis) inspect(ctx context.Context) error {
	ctx = asQuestion(ctx)
	servers, err := r.servers(ctx)
	if err != nil {
		return err
	}
	isDirect := true
	for _, client := range servers {
		trip, err := r.timeTrips(ctx, client)
		if err != nil {
			return err
		}
		facts, direct := r.askInfo(ctx, client)
		isDirect = isDirect && direct
		r.report.Servers = append(r.report.Servers, Server{
			Address:     r.addressOf(client),
			Version:     r.judgeVersion(facts),
			Eviction:    r.judgeEviction(facts),
			Persistence: r.judgePersistence(facts, setting(ctx, client, "save")),
			RoundTripMs: float64(trip.Microseconds()) / 1000,
		})
		r.judgeTrip(trip)
		if r.isCluster() {
			r.judgeCoverage(setting(ctx, client, "cluster-require-full-coverage"))
		}
	}
	r.report.Topology = r.judgeTopology(isDirect)
	return nil
}

func (r *Redis) isCluster() bool {
	_, isCluster := r.store.Client().(*goredis.ClusterClient)
	return isCluster
}

// servers returns a client of each master, in the order of their addresses.
func (r *Redis) servers(ctx context.Context) (servers []*goredis.Client, err error) {
	switch client := r.store.Client().(type) {
	case *goredis.Client:
		servers = append(servers, client)
	case *goredis.ClusterClient:
		var mu sync.Mutex // go-redis visits the masters in parallel.
		err = client.ForEachMaster(ctx, func(_ context.Context, master *goredis.Client) error {
			mu.Lock()
			defer mu.Unlock()
			servers = append(servers, master)
			return nil
		})
	}
	slices.SortFunc(servers, func(a, b *goredis.Client) int { return cmp.Compare(a.Options().Addr, b.Options().Addr) })
	return servers, err
}

// masterName returns the name by which Sentinel is asked for the server, or "".
func (r *Redis) masterName() string {
	_, rawQuery, _ := strings.Cut(r.url, "?")
	query, _ := url.ParseQuery(rawQuery) // The store has accepted it.
	return query.Get("master_name")
}

func (r *Redis) addressOf(client *goredis.Client) string {
	// A client that goes through Sentinel does not say where it has been sent.
	return cmp.Or(r.masterName(), client.Options().Addr)
}

// idleKey is never written. A proxy needs some key to choose a server by.
func (r *Redis) idleKey() string { return storage.KeyPrefix + "{" + r.scratch.name + "}" }

// timeTrips returns the median round trip. A refusal or a redirect is a round trip too.
func (r *Redis) timeTrips(ctx context.Context, client *goredis.Client) (time.Duration, error) {
	trips := make([]time.Duration, timedTrips)
	for i := range trips {
		start := time.Now()
		// Every set-up passes EXPIRE, and a read-only replica shows itself by refusing it.
		err := client.Expire(ctx, r.idleKey(), 0).Err()
		trips[i] = time.Since(start)
		if err != nil && causeOf(err).stopsAll {
			return 0, err
		}
	}
	slices.Sort(trips)
	return trips[timedTrips/2], nil
}

// info is what a server says of itself, by field. It is empty if the server will not say.
type info map[string]string

// askInfo also reports whether INFO was answered outside a script, which few proxies do.
func (r *Redis) askInfo(ctx context.Context, client *goredis.Client) (_ info, isDirect bool) {
	text, err := client.Info(ctx).Result()
	isDirect = err == nil || startsWith(err, "NOPERM")
	if !strings.Contains(text, "maxmemory_policy:") {
		scripted := client.Eval(ctx, "return redis.call('INFO')", []string{r.idleKey()})
		if answer, err := scripted.Text(); err == nil {
			text = answer
		}
	}
	facts := info{}
	for line := range strings.Lines(text) {
		if field, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			facts[field] = value
		}
	}
	return facts, isDirect
}

// setting returns one of a server's settings, or unknown.
func setting(ctx context.Context, client *goredis.Client, name string) string {
	value, isGiven := client.ConfigGet(ctx, name).Val()[name]
	if !isGiven {
		return unknown
	}
	return value
}

func (r *Redis) judgeTopology(isDirect bool) string {
	switch {
	case r.isCluster() && len(r.report.Servers) == 1:
		return "a cluster of 1 master"
	case r.isCluster():
		return fmt.Sprintf("a cluster of %d masters", len(r.report.Servers))
	case r.masterName() != "":
		return "one server, found through Sentinel"
	case r.store.CountersOnly() || !r.store.Reachable():
		// Only scripts that write can show what is behind an address.
		return "one address, with an unknown number of servers behind it"
	case r.spreadsKeys():
		r.report.add(Unknown, "make sure that the others are set up alike",
			"only one of the servers behind the proxy was asked for its version and settings")
		return "a proxy over several servers"
	case isDirect:
		return "one server"
	}
	return "one server, perhaps behind a proxy"
}

// spreadsKeys reports whether the store has found keys with different tags on different servers.
func (r *Redis) spreadsKeys() bool {
	partitionOf := func(key string) uint64 {
		return r.store.Partition(&backend.Request{Key: []byte(key), Shape: new(backend.Shape)})
	}
	return partitionOf("{a}") != partitionOf("{b}")
}

func (r *Redis) judgeVersion(facts info) string {
	// Servers that stand in for Redis also give the version of it that they follow.
	if version := facts["valkey_version"]; version != "" {
		return "Valkey " + version
	}
	if version := facts["dragonfly_version"]; version != "" {
		return "Dragonfly " + version
	}
	version := facts["redis_version"]
	if version == "" {
		r.report.add(Unknown, "allow +info, or ask your host; Tollgate needs Redis 6.2 or later, or Valkey",
			"Redis does not give its version")
		return unknown
	}
	var major, minor int
	_, err := fmt.Sscanf(version, "%d.%d", &major, &minor)
	isTooOld := err == nil && slices.Compare([]int{major, minor}, []int{6, 2}) < 0
	if isTooOld {
		r.report.add(Fault, "upgrade to Redis 6.2 or later, or Valkey", "Redis %s is too old", version)
	}
	return "Redis " + version
}

func (r *Redis) judgeEviction(facts info) string {
	const fix = "set maxmemory-policy noeviction"
	policy := facts["maxmemory_policy"]
	// Hosts that manage memory themselves may not give the bound, so only a 0 shows that there is none.
	bound, err := strconv.ParseInt(facts["maxmemory"], 10, 64)
	isUnbounded := err == nil && bound == 0
	switch {
	case policy == "":
		r.report.add(Unknown, "allow +info, or ask your host whether maxmemory-policy is noeviction",
			"Redis does not say whether it evicts keys")
		return unknown
	case policy == "noeviction":
	case isUnbounded:
		r.report.add(Warning, fix, "maxmemory-policy is %s, so Redis will evict keys if maxmemory is ever set", policy)
		return policy + ", with no maxmemory"
	case strings.HasPrefix(policy, "allkeys") && r.lossLevel != "":
		r.report.add(r.lossLevel, fix, "maxmemory-policy is %s, so a full Redis loses consumers and their usage history", policy)
	default:
		r.report.add(Warning, fix, "maxmemory-policy is %s, so a full Redis drops buckets, whose limits start afresh", policy)
	}
	return policy
}

func (r *Redis) judgePersistence(facts info, snapshots string) string {
	hasNoFile := facts["aof_enabled"] == "0"
	switch {
	case facts["aof_enabled"] == "1":
		return "append-only file"
	case snapshots != unknown && snapshots != "":
		return "snapshots"
	case snapshots == "" && hasNoFile:
		if r.lossLevel != "" {
			r.report.add(r.lossLevel, "set appendonly yes",
				"Redis does not persist, so a restart loses consumers and their usage history")
		}
		return "none"
	}
	if r.lossLevel != "" {
		r.report.add(Unknown, "allow +info and +config|get, or ask your host whether it persists",
			"Redis does not say whether consumers and their usage history outlast a restart")
	}
	return unknown
}

func (r *Redis) judgeTrip(trip time.Duration) {
	switch {
	case trip >= r.storeTimeout:
		r.report.add(Fault, "move Redis closer, or raise --store-timeout",
			"a round trip takes longer than --store-timeout, which is %v, so on_store_error decides the calls", r.storeTimeout)
	case trip >= slowTrip:
		r.report.add(Warning, "move Redis closer, or raise the timeout of Envoy's rate-limit filter",
			"a round trip takes over %v, and by default Envoy waits only 20ms for an answer", slowTrip)
	}
}

func (r *Redis) judgeCoverage(required string) {
	const fix = "set cluster-require-full-coverage no"
	switch required {
	case "yes":
		r.report.add(Warning, fix, "the whole cluster refuses every key while one shard is down")
	case unknown:
		r.report.add(Unknown, fix, "Redis does not say whether the cluster keeps working while one shard is down")
	}
}
