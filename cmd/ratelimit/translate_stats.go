package main

import (
	"regexp"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/config"
)

// translateStats sets up the statistics that go by envoyproxy/ratelimit's names.
func translateStats(e *environment, s *config.Settings) {
	stats := &config.RatelimitStats{
		NearLimitRatio: float32(max(e.number("NEAR_LIMIT_RATIO", 0.8), 0)),
		EscapeDots:     e.flag("SANITIZE_DESCRIPTOR_METRIC_DOTS", false),
		Tags:           e.pairs("EXTRA_TAGS"),

		StatsDNetwork: e.word("STATSD_PROTOCOL", "tcp", "udp"),
		StatsDAddr:    e.address("STATSD_HOST", "localhost", "STATSD_PORT", 8125),
		FlushInterval: e.duration("STATS_FLUSH_INTERVAL", 10*time.Second),
		DogStatsD:     e.flag("USE_DOG_STATSD", false),

		PrometheusAddr: e.text("PROMETHEUS_ADDR", ":9090"),
		PrometheusPath: e.text("PROMETHEUS_PATH", "/metrics"),
		MapperFile:     e.get("PROMETHEUS_MAPPER_YAML"),
		Milliseconds:   e.flag("PROMETHEUS_RESPONSE_TIME_AS_MILLISECONDS", false),
	}

	// An empty address turns its exporter off.
	if !e.flag("USE_PROMETHEUS", false) {
		stats.PrometheusAddr = ""
	}
	useStatsD := e.flag("USE_STATSD", true)
	if stats.DogStatsD {
		// DogStatsD is sent to the same address, whatever USE_STATSD says.
		translateDogStatsD(e, stats)
	} else if !useStatsD {
		stats.StatsDAddr = ""
	}

	disabled := e.flag("DISABLE_STATS", false)
	hasExporter := stats.StatsDAddr != "" || stats.PrometheusAddr != ""
	if hasExporter && !disabled {
		s.RatelimitStats = stats
	}
}

// datadogTags names the tag that Datadog's client makes of each of these variables by itself.
var datadogTags = map[string]string{
	"DD_ENV":       "env",
	"DD_SERVICE":   "service",
	"DD_VERSION":   "version",
	"DD_ENTITY_ID": "dd.internal.entity_id",
}

func translateDogStatsD(e *environment, stats *config.RatelimitStats) {
	stats.StatsDNetwork = "udp"
	for variable, tag := range datadogTags {
		if value := e.get(variable); value != "" {
			stats.Tags[tag] = value
		}
	}

	// A mogrifier is envoyproxy/ratelimit's word for a rule that renames and tags the
	// statistics that match a pattern.
	for _, name := range e.list("USE_DOG_STATSD_MOGRIFIERS") {
		prefix := "DOG_STATSD_MOGRIFIER_" + strings.ToUpper(name)
		rewrite := config.StatRewrite{
			Pattern: parsed(e, prefix+"_PATTERN", nil, "a regular expression", regexp.Compile),
			Name:    e.get(prefix + "_NAME"),
			Tags:    e.pairs(prefix + "_TAGS"),
		}
		if rewrite.Pattern == nil || rewrite.Name == "" {
			e.fault("USE_DOG_STATSD_MOGRIFIERS", "%s needs %s_PATTERN and %[2]s_NAME", name, prefix)
		}
		stats.Rewrites = append(stats.Rewrites, rewrite)
	}
}
