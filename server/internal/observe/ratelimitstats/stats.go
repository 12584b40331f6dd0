// Package ratelimitstats keeps envoyproxy/ratelimit's statistics under their own
// names, so that dashboards and alerts made for it keep working.
//
// Calls only add to totals in memory. The names are worded and the increases worked out
// later, when Prometheus scrapes or it is time to send to StatsD.
package ratelimitstats

import (
	"errors"
	"regexp"
	"runtime"
	"strings"
	"sync/atomic"
	"time"
	"unicode"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

const (
	maxRules          = 10_000
	maxUnknownDomains = 100
	// maxDomainBytes is how much of an unknown domain's name is kept.
	maxDomainBytes = 256
	// Response times are whole milliseconds, and longer ones count as this.
	maxMilliseconds = 10_000

	rulePrefix   = "ratelimit.service.rate_limit."
	methodPrefix = "ratelimit_server.ShouldRateLimit."
	// levelMark stands between the levels of a name until it is exported. A dot would not
	// do, since the dots within a level may have to be escaped. UTF-8 never has this byte.
	levelMark = 0xFF
)

const (
	// These are the statistics of each rule. They index ruleStats and ruleCounts.
	totalHits = iota
	overLimit
	nearLimit
	withinLimit
	shadowMode
	negativeHits
	remembered
)

var ruleStats = [...]string{
	totalHits:    "total_hits",
	overLimit:    "over_limit",
	nearLimit:    "near_limit",
	withinLimit:  "within_limit",
	shadowMode:   "shadow_mode",
	negativeHits: "total_negative_hits",
	remembered:   "over_limit_with_local_cache",
}

type ruleCounts [len(ruleStats)]atomic.Uint64

// A Sample is the value of one statistic. Counters are totals since start-up.
type Sample struct {
	Name  string
	Value uint64
	Gauge bool
}

// Stats is a decision.Observer that keeps the statistics.
//
// Names can hold callers' text, so their number is bounded. Past maxRules, new rules are
// counted together as "other.other". Past maxUnknownDomains, new unknown domains are not
// counted. No name is ever dropped to make room.
type Stats struct {
	settings   *config.RatelimitStats
	others     func() []Sample
	overflowed func()

	rules          *bounded.Table[string, ruleCounts]
	overflow       ruleCounts
	unknownDomains *bounded.Table[string, atomic.Uint64]
	limits         atomic.Pointer[[]ruleLimit] // nil before the first rules

	requests      atomic.Uint64
	redisErrors   atomic.Uint64
	serviceErrors atomic.Uint64
	globalShadow  atomic.Uint64 // calls that only the server's shadow mode allowed
	// responseTimes counts the calls that took each number of milliseconds.
	responseTimes [maxMilliseconds + 1]atomic.Uint64
}

// New returns statistics that start at zero. others returns the samples that other parts
// of the server keep, and overflowed is called whenever a name finds no room.
func New(settings *config.RatelimitStats, others func() []Sample, overflowed func()) *Stats {
	return &Stats{
		settings:       settings,
		others:         others,
		overflowed:     overflowed,
		rules:          bounded.NewTable[string, ruleCounts](maxRules),
		unknownDomains: bounded.NewTable[string, atomic.Uint64](maxUnknownDomains),
	}
}

// Served counts a gRPC call.
func (s *Stats) Served(took time.Duration) {
	s.requests.Add(1)
	s.responseTimes[min(took.Milliseconds(), maxMilliseconds)].Add(1)
}

// Observe implements decision.Observer.
func (s *Stats) Observe(d *decision.Decision) {
	switch {
	case errors.Is(d.Err, descriptors.ErrInvalid), errors.Is(d.Err, decision.ErrNoRules):
		s.serviceErrors.Add(1)
	case d.Err != nil:
		s.redisErrors.Add(1)
	case d.DomainName() == "":
		s.countUnknownDomain(d)
	default:
		s.countDescriptors(d)
	}
}

func (s *Stats) countUnknownDomain(d *decision.Decision) {
	// The table keeps the name, which must not keep the rest of the call's text alive.
	name := strings.Clone(usertext.Clip(d.Call.Domain, maxDomainBytes))
	count := s.unknownDomains.Get(name)
	if count == nil {
		s.overflowed()
		return
	}
	count.Add(uint64(len(d.Items)))
}

func (s *Stats) countDescriptors(d *decision.Decision) {
	if d.Over && !d.Response.Denied {
		s.globalShadow.Add(1)
	}
	// envoyproxy/ratelimit has one limit for each descriptor, so only the one that speaks for it counts.
	for item, verdict := range d.Verdicts {
		c := verdict.Governing
		if c != nil && c.Correction == nil {
			s.count(s.countsOf(d, item), d, c)
		}
	}
}

func (s *Stats) countsOf(d *decision.Decision, item int) *ruleCounts {
	var buffer [256]byte
	if counts := s.rules.Get(string(d.AppendStatName(buffer[:0], item, levelMark))); counts != nil {
		return counts
	}
	s.overflowed()
	return &s.overflow
}

// count sorts a check's hits by where they fell: past the limit, or in the stretch near it.
func (s *Stats) count(counts *ruleCounts, d *decision.Decision, c *decision.Check) {
	hits := min(c.Hits, backend.MaxTokens)
	if c.Refund {
		counts[negativeHits].Add(hits)
		return
	}
	counts[totalHits].Add(hits)

	// The statistics are those of a counter that every call adds to, even one that is denied.
	// So the hits are taken to have moved the usage from before to after, charged or not.
	limit := uint64(c.Limit.Burst / config.One)
	after := uint64(c.Limit.Units(c.Result.Used) / config.One)
	if !c.Request.IsCharged(!d.Over && !c.InSpentGroup, c.Result.Denied) {
		after += hits
	}
	after = max(after, hits)
	before := after - hits

	// The hits near the limit are those between the threshold and the limit itself.
	threshold := uint64(float32(limit) * s.settings.NearLimitRatio)
	nearFrom := max(before, threshold)
	nearTo := min(after, limit)
	if nearTo > nearFrom {
		counts[nearLimit].Add(nearTo - nearFrom)
	}
	if !c.Result.Denied {
		counts[withinLimit].Add(hits)
		return
	}
	over := hits
	if before < limit && after > limit {
		over = after - limit // the rest would have fitted
	}
	counts[overLimit].Add(over)
	if c.Result.Remembered {
		counts[remembered].Add(over)
	}
	if c.Shadow {
		counts[shadowMode].Add(over)
	}
}

// Samples returns every statistic but response time.
func (s *Stats) Samples() []Sample {
	samples := append(runtimeSamples(), s.others()...)
	add := func(name string, count *atomic.Uint64) {
		samples = append(samples, Sample{Name: name, Value: count.Load()})
	}
	add(methodPrefix+"total_requests", &s.requests)
	add("ratelimit.service.call.should_rate_limit.redis_error", &s.redisErrors)
	add("ratelimit.service.call.should_rate_limit.service_error", &s.serviceErrors)
	add("ratelimit.service.global_shadow_mode", &s.globalShadow)

	domains, _ := s.unknownDomains.Snapshot()
	for domain, count := range domains {
		add(rulePrefix+sanitize(domain)+".domain_not_found", count)
	}
	rules, _ := s.rules.Snapshot()
	rules["other\xFFother"] = &s.overflow // two levels, with a levelMark between them
	for name, counts := range rules {
		name = s.exported(name)
		for i, stat := range ruleStats {
			add(rulePrefix+name+"."+stat, &counts[i])
		}
	}
	return samples
}

// exported returns a rule's name with dots between its levels.
func (s *Stats) exported(name string) string {
	levels := strings.Split(name, string([]byte{levelMark}))
	if s.settings.EscapeDots {
		// The first level is the domain, which keeps its dots.
		for i := 1; i < len(levels); i++ {
			levels[i] = strings.ReplaceAll(levels[i], ".", "_")
		}
	}
	return sanitize(strings.Join(levels, "."))
}

var ipv4 = regexp.MustCompile(`(\d{1,3})\.(\d{1,3})\.(\d{1,3})\.(\d{1,3})`)

// sanitize replaces the dots of an IPv4 address, which would make it four levels, and the
// characters that would break a StatsD line.
func sanitize(name string) string {
	name = ipv4.ReplaceAllString(name, "${1}_${2}_${3}_${4}")
	return strings.Map(func(r rune) rune {
		if r == ':' || r == '|' || unicode.IsControl(r) {
			return '_'
		}
		return r
	}, name)
}

func runtimeSamples() (samples []Sample) {
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	gauges := map[string]uint64{
		"alloc":        m.Alloc,
		"sys":          m.Sys,
		"heapAlloc":    m.HeapAlloc,
		"heapSys":      m.HeapSys,
		"heapIdle":     m.HeapIdle,
		"heapInuse":    m.HeapInuse,
		"heapReleased": m.HeapReleased,
		"heapObjects":  m.HeapObjects,
		"nextGC":       m.NextGC,
		"lastGC":       m.LastGC,
		"gcCPUPercent": uint64(m.GCCPUFraction * 100),
		"numGoroutine": uint64(runtime.NumGoroutine()),
	}
	counters := map[string]uint64{
		"totalAlloc":   m.TotalAlloc,
		"mallocs":      m.Mallocs,
		"frees":        m.Frees,
		"pauseTotalNs": m.PauseTotalNs,
		"numGC":        uint64(m.NumGC),
	}
	for name, value := range gauges {
		samples = append(samples, Sample{Name: "ratelimit.go." + name, Value: value, Gauge: true})
	}
	for name, value := range counters {
		samples = append(samples, Sample{Name: "ratelimit.go." + name, Value: value})
	}
	return samples
}
