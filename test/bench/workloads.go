package main

import (
	"regexp"
	"strings"
	"time"
)

// A workload is rules, and traffic for them. Every limit is by the day, but for a plan's.
type workload struct {
	name        string
	descriptors []string // the key of each
	keys        int      // distinct values, drawn evenly
	limit       int

	calendar bool // the limit is a calendar day's, and not a token bucket
	plan     bool // the limits are those of planRules, as the default plan
	// billed makes each key a registered consumer with usage history, and settles each call.
	billed bool
	rules  int  // how many keys have a rule of their own, beside the one for all
	reload bool // the rules change during the run

	serial   bool // one call at a time, and not 128
	rate     int  // calls a second, or 0 for as many as possible
	denied   bool // every call after the warm-up should be denied, and not allowed
	filled   bool // every key is used before the run
	viaEnvoy bool // the traffic is HTTP requests to an Envoy that asks the subject
	// generated gives that Envoy the config that tollgate envoy writes.
	generated bool

	shards   int           // the masters of a Redis Cluster, or 0 for one server
	distance time.Duration // added to each round trip to Redis

	// only matches the names of the subjects that can say these limits, or is empty for all.
	only string
	// tracked workloads also run on the earlier commit.
	tracked bool
}

var (
	one   = []string{"a"}
	three = []string{"a", "b", "c"}
)

const (
	manyKeys = 100_000
	ample    = 1000 // for many keys: never reached, yet a bucket stays alive
	endless  = 2_000_000_000
)

// No peer has meters. Limitador has no calendar, and cannot use a cluster.
const (
	withMeters    = "Tollgate, (memory|Redis)"
	withCalendars = withMeters + "|^Drop-in|ratelimit"
	withClusters  = "Tollgate, Redis|^Drop-in|ratelimit"
)

var workloads = []workload{
	{name: "A plain bucket", descriptors: one, keys: manyKeys, limit: ample, filled: true, tracked: true},
	{
		name:        "A calendar day",
		descriptors: one, keys: manyKeys, limit: ample,
		calendar: true, filled: true, tracked: true, only: withCalendars,
	},
	{name: "A plan", descriptors: one, keys: manyKeys, plan: true, filled: true, tracked: true, only: withMeters},
	{
		name:        "A call and its settlement, with history",
		descriptors: one, keys: manyKeys,
		plan: true, billed: true, tracked: true, only: withMeters,
	},
	{
		name:        "A cluster",
		descriptors: one, keys: manyKeys, limit: ample,
		shards: 3, filled: true, tracked: true, only: withClusters,
	},
	{
		name:        "A cluster, with three descriptors",
		descriptors: three, keys: manyKeys, limit: ample,
		shards: 3, tracked: true, only: withClusters,
	},
	{
		name:        "The generated config behind a busy Envoy",
		descriptors: one, keys: manyKeys,
		plan: true, viaEnvoy: true, generated: true, only: withMeters + "|" + noFilterName,
	},

	{name: "One hot key", descriptors: one, keys: 1, limit: endless},
	{name: "Three descriptors", descriptors: three, keys: manyKeys, limit: ample, tracked: true},
	{name: "A flood of denied calls", descriptors: one, keys: 1, limit: 10, denied: true},
	{name: "One call at a time", descriptors: one, keys: manyKeys, limit: ample, serial: true, tracked: true},
	{name: "5,000 calls a second", descriptors: one, keys: manyKeys, limit: ample, rate: 5000},
	{name: "Through Envoy at 1,000 a second", descriptors: one, keys: manyKeys, limit: ample, rate: 1000, viaEnvoy: true},
	{name: "Behind a busy Envoy", descriptors: one, keys: manyKeys, limit: ample, viaEnvoy: true},
	{
		name:        "Redis 10 ms away, one call at a time",
		descriptors: one, keys: manyKeys, limit: ample,
		serial: true, distance: 10 * time.Millisecond,
	},
	{
		name:        "Redis 10 ms away, 300 calls a second",
		descriptors: one, keys: manyKeys, limit: ample,
		rate: 300, distance: 10 * time.Millisecond,
	},

	{name: "Scale: 10,000 rules", descriptors: one, keys: 10_000, limit: 10 * ample, rules: 10_000, only: "Tollgate, memory"},
	{name: "Scale: 100,000 rules", descriptors: one, keys: 100_000, limit: ample, rules: 100_000, only: "Tollgate, memory"},
	{
		name:        "Scale: reloading 100,000 rules",
		descriptors: one, keys: 100_000, limit: ample,
		rules: 100_000, rate: 5000, reload: true, only: "Tollgate, memory",
	},
	{name: "Scale: 500,000 keys", descriptors: one, keys: 500_000, limit: 100, filled: true, only: "Tollgate, memory"},
	{name: "Scale: 5,000,000 keys", descriptors: one, keys: 5_000_000, limit: 100, filled: true, only: "Tollgate, memory"},
}

// takesTurns reports whether the subjects run side by side, in short turns. With light traffic the
// pauses between turns would add to the cost, and history and reloads go by the clock.
func (w workload) takesTurns() bool {
	isSaturating := w.rate == 0 && !w.serial && !w.viaEnvoy
	return isSaturating && !w.billed
}

// suits reports whether it makes sense to run the workload on a subject.
func (w workload) suits(s subject) bool {
	isNamed := regexp.MustCompile(w.only).MatchString(s.name)
	switch {
	case !isNamed:
		return false
	case s.name == noFilterName && !w.viaEnvoy:
		return false
	case w.distance != 0 && !s.usesRedis:
		return false
	}
	return w.tracked || !strings.HasPrefix(s.name, earlierPrefix)
}
