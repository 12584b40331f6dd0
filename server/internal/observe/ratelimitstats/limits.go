package ratelimitstats

import (
	"fmt"
	"maps"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/statsd_exporter/pkg/mapper"

	"github.com/tollgate-rls/tollgate/descriptors"
)

// envoyproxy/ratelimit has no statistic of a limit's amount. This file adds one to the Prometheus
// port, which is the only one that Envoy Gateway's users scrape. No mapper file knows of it, so
// it takes the name and the labels that the mappings give to its rule's total_hits.

// A ruleLimit is the first limit on hits of one rule.
type ruleLimit struct {
	// hitsStat is the name of the rule's total_hits.
	hitsStat       string
	amount, period float64
}

// Follow takes the limits of the rules that are now in force.
func (s *Stats) Follow(byDomain map[string][]descriptors.ListedLimit) {
	var limits []ruleLimit
	for domain, listed := range byDomain {
		var lastRule string
		for _, limit := range listed {
			isOnHits := limit.Plan == "" && limit.Meter == nil && limit.Lease == 0
			if !isOnHits || limit.Rule == lastRule {
				continue
			}
			lastRule = limit.Rule
			limits = append(limits, ruleLimit{
				hitsStat: rulePrefix + s.exported(nameOf(domain, limit.Path)) + "." + ruleStats[totalHits],
				amount:   limit.Amount.Float(),
				period:   limit.Period().Seconds(),
			})
		}
	}
	s.limits.Store(&limits)
}

// nameOf returns the name that Bill.AppendStatName gives to the calls of a rule.
func nameOf(domain string, path []descriptors.Entry) string {
	name := []byte(domain)
	for _, entry := range path {
		name = append(name, levelMark)
		name = append(name, entry.Key...)
		if entry.Value != "" {
			name = append(name, "_"+entry.Value...)
		}
	}
	return string(name)
}

// A limitCollector makes its gauges anew for each scrape, so none outlasts its limit.
type limitCollector struct {
	stats *Stats
	sink  *prometheusSink
}

// Describe implements prometheus.Collector. The names depend on the mappings, so it gives none.
func (limitCollector) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (c limitCollector) Collect(out chan<- prometheus.Metric) {
	for _, g := range c.gauges() {
		if g.isAmbiguous {
			continue
		}
		g.send(out, "limit", "The amount of a rule's limit.", g.amount)
		g.send(out, "limit_period_seconds", "The period of a rule's limit.", g.period)
	}
}

// A limitGauge is the limit that goes with one series of total_hits.
type limitGauge struct {
	ruleLimit
	prefix string // of the series' name
	labels prometheus.Labels
	// isAmbiguous is set if the mappings add up the hits of rules whose limits differ.
	isAmbiguous bool
}

func (c limitCollector) gauges() map[string]*limitGauge {
	limits := c.stats.limits.Load()
	if limits == nil {
		return nil
	}
	gauges := map[string]*limitGauge{}
	for _, limit := range *limits {
		t, wanted := c.sink.find(limit.hitsStat, mapper.MetricTypeCounter)
		prefix, isNamedForHits := strings.CutSuffix(t.name, ruleStats[totalHits])
		if !wanted || !isNamedForHits {
			continue
		}
		// A map is printed in the order of its keys.
		series := fmt.Sprintf("%s%q", prefix, t.labels)
		earlier := gauges[series]
		if earlier == nil {
			gauges[series] = &limitGauge{ruleLimit: limit, prefix: prefix, labels: maps.Clone(t.labels)}
		} else if earlier.amount != limit.amount || earlier.period != limit.period {
			earlier.isAmbiguous = true
		}
	}
	return gauges
}

func (g *limitGauge) send(out chan<- prometheus.Metric, suffix, help string, value float64) {
	description := prometheus.NewDesc(g.prefix+suffix, help, nil, g.labels)
	// A mapper file can give labels that Prometheus refuses, and total_hits is then left out too.
	if gauge, err := prometheus.NewConstMetric(description, prometheus.GaugeValue, value); err == nil {
		out <- gauge
	}
}
