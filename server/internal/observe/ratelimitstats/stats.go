// Package ratelimitstats keeps envoyproxy/ratelimit's statistics under their own
// names, so that dashboards and alerts made for it keep working.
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
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

const (
	maxRules          = 10_000
	maxUnknownDomains = 100
	// Response times are whole milliseconds, and longer ones count as this.
	maxMilliseconds = 10_000

	rulePrefix   = "ratelimit.service.rate_limit."
	methodPrefix = "ratelimit_server.ShouldRateLimit."
	// levelMark parts the levels of a name until it is exported.
	levelMark = 0xFF
)

const (
	totalHits = iota
	overLimit
	nearLimit
	withinLimit
	shadowMode
	negativeHits
	remembered
)

var ruleStats = [...]string{
	"total_hits", "over_limit", "near_limit", "within_limit", "shadow_mode", "total_negative_hits", "over_limit_with_local_cache",
}

type ruleCounts [len(ruleStats)]atomic.Uint64

// A Sample is the value of one statistic. Counters are totals since start-up.
type Sample struct {
	Name  string
	Value uint64
	Gauge bool
}

// Stats is a decision.Observer.
type Stats struct {
	settings   *config.RatelimitStats
	others     func() []Sample
	overflowed func()

	rules          *bounded.Table[string, ruleCounts]
	overflow       ruleCounts
	unknownDomains *bounded.Table[string, atomic.Uint64]

	requests, redisErrors, serviceErrors, globalShadow atomic.Uint64
	responseTimes                                      [maxMilliseconds + 1]atomic.Uint64
}

// New returns statistics that include those of others.
func New(settings *config.RatelimitStats, others func() []Sample, overflowed func()) *Stats {
	return &Stats{
		settings: settings, others: others, overflowed: overflowed,
		rules: bounded.NewTable[string, ruleCounts](maxRules), unknownDomains: bounded.NewTable[string, atomic.Uint64](maxUnknownDomains),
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
		if count := s.unknownDomains.Get(strings.Clone(d.Call.Domain[:min(len(d.Call.Domain), 256)])); count != nil {
			count.Add(uint64(len(d.Items)))
		} else {
			s.overflowed()
		}
	default:
		if d.Over && !d.Response.Denied {
			s.globalShadow.Add(1)
		}
		for item, verdict := range d.Verdicts {
			if c := verdict.Governing; c != nil && c.Correction == nil {
				s.count(s.countsOf(d, item), d, c)
			}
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

// count sorts a line's hits by where they fell: past the limit, or in the stretch near it.
func (s *Stats) count(counts *ruleCounts, d *decision.Decision, c *decision.Check) {
	line, result := c.Line, c.Result
	hits := min(line.Hits, backend.MaxTokens)
	if c.Refund {
		counts[negativeHits].Add(hits)
		return
	}
	counts[totalHits].Add(hits)

	limit, after := uint64(line.Limit.Burst/config.One), uint64(line.Limit.Units(result.Used)/config.One)
	if !c.Request.IsCharged(!d.Over, result.Denied) {
		after += hits // as if it had been charged
	}
	after = max(after, hits)
	before, near := after-hits, uint64(float32(limit)*s.settings.NearLimitRatio)
	if top, bottom := min(after, limit), max(before, near); top > bottom {
		counts[nearLimit].Add(top - bottom)
	}
	if !result.Denied {
		counts[withinLimit].Add(hits)
		return
	}
	over := hits
	if before < limit && after > limit {
		over = after - limit
	}
	counts[overLimit].Add(over)
	if result.Remembered {
		counts[remembered].Add(over)
	}
	if line.Shadow {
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
	rules["other\xFFother"] = &s.overflow
	for name, counts := range rules {
		name = s.exported(name)
		for i, stat := range ruleStats {
			add(rulePrefix+name+"."+stat, &counts[i])
		}
	}
	return samples
}

func (s *Stats) exported(name string) string {
	levels := strings.Split(name, string([]byte{levelMark}))
	for i := 1; i < len(levels) && s.settings.EscapeDots; i++ {
		levels[i] = strings.ReplaceAll(levels[i], ".", "_")
	}
	return sanitize(strings.Join(levels, "."))
}

var ipv4 = regexp.MustCompile(`(\d{1,3})\.(\d{1,3})\.(\d{1,3})\.(\d{1,3})`)

// sanitize keeps an address in one level, and a name within one StatsD line.
func sanitize(name string) string {
	return strings.Map(func(r rune) rune {
		if r == ':' || r == '|' || unicode.IsControl(r) {
			return '_'
		}
		return r
	}, ipv4.ReplaceAllString(name, "${1}_${2}_${3}_${4}"))
}

func runtimeSamples() (samples []Sample) {
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	for name, value := range map[string]uint64{
		"alloc": m.Alloc, "sys": m.Sys, "heapAlloc": m.HeapAlloc, "heapSys": m.HeapSys, "heapIdle": m.HeapIdle,
		"heapInuse": m.HeapInuse, "heapReleased": m.HeapReleased, "heapObjects": m.HeapObjects, "nextGC": m.NextGC,
		"lastGC": m.LastGC, "gcCPUPercent": uint64(m.GCCPUFraction * 100), "numGoroutine": uint64(runtime.NumGoroutine()),
	} {
		samples = append(samples, Sample{"ratelimit.go." + name, value, true})
	}
	for name, value := range map[string]uint64{
		"totalAlloc": m.TotalAlloc, "mallocs": m.Mallocs, "frees": m.Frees, "pauseTotalNs": m.PauseTotalNs, "numGC": uint64(m.NumGC),
	} {
		samples = append(samples, Sample{"ratelimit.go." + name, value, false})
	}
	return samples
}
