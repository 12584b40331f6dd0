package main

import (
	"fmt"
	"strings"
	"time"
)

// A workload is rules, and traffic for them. Every limit is by the day, but for a plan's.
type workload struct {
	name        string
	descriptors []string // the key of each
	keys        int      // distinct values, drawn evenly
	limit       int

	serial   bool          // one call at a time, and not 128
	rate     int           // calls a second, or 0 for as many as possible
	denied   bool          // every call after the warm-up should be denied, and not allowed
	plan     bool          // three limits of a plan, with each key a registered consumer
	history  bool          // the plan keeps usage history
	rules    int           // how many keys have a rule of their own, beside the one for all
	reload   bool          // the rules change during the run
	filled   bool          // every key is used before the run
	viaEnvoy bool          // the traffic is HTTP requests to an Envoy that asks the subject
	distance time.Duration // added to each round trip to Redis

	only string // a word that the subjects' names must hold
	// tracked workloads also run on the earlier commit.
	tracked bool
}

var one = []string{"a"}

const (
	manyKeys = 100_000
	ample    = 10_000 // for many keys: never reached, yet a bucket stays alive
	endless  = 2_000_000_000
)

var workloads = []workload{
	{name: "Many keys", descriptors: one, keys: manyKeys, limit: ample, filled: true, tracked: true},
	{name: "One hot key", descriptors: one, keys: 1, limit: endless},
	{name: "Three descriptors", descriptors: []string{"a", "b", "c"}, keys: manyKeys, limit: ample, tracked: true},
	{name: "A flood of denied calls", descriptors: one, keys: 1, limit: 10, denied: true},
	{
		name:        "A plan with three limits",
		descriptors: one, keys: manyKeys, limit: ample,
		plan: true, filled: true, only: "Tollgate",
	},
	{
		name:        "A plan with history",
		descriptors: one, keys: manyKeys, limit: ample,
		plan: true, history: true, filled: true, only: "Tollgate",
	},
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

	{name: "Scale: 10,000 rules", descriptors: one, keys: 10_000, limit: ample, rules: 10_000, only: "Tollgate, memory"},
	{name: "Scale: 100,000 rules", descriptors: one, keys: 100_000, limit: ample, rules: 100_000, only: "Tollgate, memory"},
	{
		name:        "Scale: reloading 100,000 rules",
		descriptors: one, keys: 100_000, limit: ample,
		rules: 100_000, rate: 5000, reload: true, only: "Tollgate, memory",
	},
	{name: "Scale: 500,000 keys", descriptors: one, keys: 500_000, limit: 100, filled: true, only: "Tollgate, memory"},
	{name: "Scale: 5,000,000 keys", descriptors: one, keys: 5_000_000, limit: 100, filled: true, only: "Tollgate, memory"},
}

// suits reports whether it makes sense to run the workload on a subject.
func (w workload) suits(s subject) bool {
	// The floor joins any subjects for comparison, but it has no rules to reload.
	isNamed := strings.Contains(s.name, w.only) || (s.name == floorName && !w.reload)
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

// ruleFile is in the format that Tollgate and envoyproxy/ratelimit share. more
// is added to each limit.
func (w workload) ruleFile(more string) string {
	limit := func(unit string) string { return fmt.Sprintf("unit: %s, requests_per_unit: %d%s", unit, w.limit, more) }
	var file strings.Builder
	file.WriteString("domain: bench\n")
	if w.plan {
		fmt.Fprintf(&file, "plans: {pro: [{name: a, %s}, {name: b, %s}, {name: c, %s}]}\n",
			limit("day"), limit("week"), limit("month"))
		if w.history {
			return file.String() + "descriptors: [{key: a, plan: {by: a, history: true}}]\n"
		}
		return file.String() + "descriptors: [{key: a, plan: {by: a}}]\n"
	}
	file.WriteString("descriptors:\n")
	for i := range w.rules {
		fmt.Fprintf(&file, "- {key: a, value: '%d', rate_limit: {%s}}\n", i, limit("day"))
	}
	for _, key := range w.descriptors {
		fmt.Fprintf(&file, "- {key: %s, rate_limit: {%s}}\n", key, limit("day"))
	}
	return file.String()
}

// limitadorFile has the same limits in Limitador's format.
func (w workload) limitadorFile() (file string) {
	const format = "- {namespace: bench, max_value: %d, seconds: 86400, conditions: [], variables: ['descriptors[%d].%s']}\n"
	for i, key := range w.descriptors {
		file += fmt.Sprintf(format, w.limit, i, key)
	}
	return file
}

// policyFile puts every key on the plan.
func (w workload) policyFile() string {
	consumers := make([]string, w.keys)
	for i := range consumers {
		consumers[i] = fmt.Sprintf(`{"domain": "bench", "id": "%d", "plan": "pro"}`, i)
	}
	return `{"version": 1, "consumers": [` + strings.Join(consumers, ",") + `]}`
}
