package config

import (
	"regexp"
	"time"
)

// This file is the settings that exist only for envoyproxy/ratelimit's sake.

// RatelimitStats says where envoyproxy/ratelimit's statistics go.
type RatelimitStats struct {
	NearLimitRatio float32
	EscapeDots     bool // in descriptor keys and values
	Tags           map[string]string

	// StatsD is sent if there is an address.
	StatsDNetwork, StatsDAddr string
	FlushInterval             time.Duration
	DogStatsD                 bool
	Rewrites                  []StatRewrite

	// Prometheus is served if there is an address.
	PrometheusAddr, PrometheusPath string
	MapperFile                     string
	Milliseconds                   bool // of response time, with the built-in mapper
}

// A StatRewrite gives the DogStatsD statistics that match it another name and
// tags, in which $1 and so on stand for the pattern's groups.
type StatRewrite struct {
	Pattern *regexp.Regexp
	Name    string
	Tags    map[string]string
}

// LimitHeaders names the headers that describe the tightest limit of a call.
type LimitHeaders struct {
	On                      bool
	Limit, Remaining, Reset string
}
