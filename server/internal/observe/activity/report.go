package activity

import (
	"encoding/json"
	"time"

	"github.com/tollgate-rls/tollgate/server/internal/observe/unmatched"
)

// reportVersion changes only if earlier releases would misread a report. They skip
// fields that they do not know, and take a replica of another version to be silent.
const reportVersion = 1

const (
	maxReportSize = 32 << 10

	// A report lists more than the overview shows, since what leads in the sum may
	// lead on no one replica.
	rulesReported    = 24
	bucketsReported  = 32
	patternsReported = 32

	// reportLifetime is how long a replica is taken to be running after its last report.
	reportLifetime = 3*SampleInterval + time.Second
)

// A consoleReport is what a replica tells the others' consoles of itself, as JSON in Redis.
// Each one holds the whole of its charts, so a report that is lost costs nothing.
type consoleReport struct {
	Version int `json:"version"`
	ReplicaInfo
	Stopped   bool                `json:"stopped,omitempty"`
	Calls     Traffic             `json:"calls"`
	Rules     []RuleTraffic       `json:"rules,omitempty"`
	Throttled []ThrottledBucket   `json:"throttled,omitempty"`
	Unmatched []unmatched.Pattern `json:"unmatched,omitempty"`

	id  string        // of the replica in Redis, or "" without Redis
	age time.Duration // when it was read
}

// ReplicaInfo is who a replica is, and which rules it has.
type ReplicaInfo struct {
	Name          string    `json:"name,omitempty"`
	StartedAt     time.Time `json:"started_at,omitzero"`
	RulesVersion  string    `json:"rules_version,omitempty"`
	RulesLoadedAt time.Time `json:"rules_loaded_at,omitzero"`
	RulesError    string    `json:"rules_error,omitempty"`
}

func (r *consoleReport) isCurrent() bool { return !r.Stopped && r.age < reportLifetime }

// spansAgo says where a report's latest span falls in this replica's charts. Replicas
// sample at different moments, so a report that is on time counts as the latest span.
func (r *consoleReport) spansAgo() int {
	return int(max(r.age-SampleInterval/2, 0) / SampleInterval)
}

// encode halves the longest of the lists until the report fits.
func (r consoleReport) encode() (string, error) {
	for {
		text, err := json.Marshal(r)
		nothingToCut := len(r.Rules)+len(r.Throttled)+len(r.Unmatched) == 0
		if err != nil || len(text) <= maxReportSize || nothingToCut {
			return string(text), err
		}
		r.halveLongestList()
	}
}

// halveLongestList keeps the first half, since each list has its most important first.
func (r *consoleReport) halveLongestList() {
	rules := encodedSize(r.Rules)
	buckets := encodedSize(r.Throttled)
	patterns := encodedSize(r.Unmatched)
	switch max(rules, buckets, patterns) {
	case patterns:
		r.Unmatched = r.Unmatched[:len(r.Unmatched)/2]
	case buckets:
		r.Throttled = r.Throttled[:len(r.Throttled)/2]
	default:
		r.Rules = r.Rules[:len(r.Rules)/2]
	}
}

func encodedSize[T any](list []T) int {
	if len(list) == 0 {
		return 0
	}
	text, _ := json.Marshal(list) // the whole report has just been encoded
	return len(text)
}
