package ratelimitstats

import (
	"maps"
	"slices"
	"strings"
)

// A sink takes statistics as StatsD does: counters by their increase, gauges by their
// value, and timings by how many more calls took that long.
type sink interface {
	count(name string, increase uint64)
	gauge(name string, value uint64)
	timing(name string, milliseconds int, times uint64)
}

// A feed gives a sink what has changed since it last did. Each sink needs a feed of its own.
type feed struct {
	stats *Stats
	// These are the totals that the sink has been given so far.
	counts        map[string]uint64
	responseTimes [maxMilliseconds + 1]uint64
}

func (f *feed) flush(to sink) {
	// Different names can be the same once sanitized, so counters are added up before they are compared.
	totals := make(map[string]uint64, len(f.counts))
	for _, sample := range f.stats.Samples() {
		if sample.Gauge {
			to.gauge(sample.Name, sample.Value)
		} else if sample.Value > 0 {
			totals[sample.Name] += sample.Value
		}
	}
	for name, total := range totals {
		if total > f.counts[name] {
			to.count(name, total-f.counts[name])
		}
	}
	f.counts = totals
	for ms := range f.responseTimes {
		total := f.stats.responseTimes[ms].Load()
		if total > f.responseTimes[ms] {
			to.timing(methodPrefix+"response_time", ms, total-f.responseTimes[ms])
			f.responseTimes[ms] = total
		}
	}
}

// tagSuffix returns tags as the end of a statistic's name, for formats that have no tags of their own.
func tagSuffix(tags map[string]string) (suffix string) {
	for _, key := range slices.Sorted(maps.Keys(tags)) {
		suffix += ".__" + key + "=" + sanitize(strings.ReplaceAll(tags[key], ".", "_"))
	}
	return suffix
}
