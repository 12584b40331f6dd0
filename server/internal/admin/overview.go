package admin

import (
	"net/http"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/observe/activity"
)

// An overview is the console's first page. Its Health is this replica's, and the rest is
// of all the replicas that it covers.
type overview struct {
	activity.Health
	activity.Coverage
	// ShadowMode is set if this replica has --shadow-mode, and so denies no call.
	ShadowMode    bool                   `json:"shadow_mode"`
	RulesVersions int                    `json:"rules_versions"`
	RulesRefusals int                    `json:"rules_refusals"`
	SpanSeconds   float64                `json:"span_seconds"`
	Calls         activity.Traffic       `json:"calls"`
	Rules         []activity.RuleTraffic `json:"rules"`
	Throttled     []throttledView        `json:"throttled"`
	Unmatched     []unmatchedView        `json:"unmatched"`
}

func (a *api) overview(w http.ResponseWriter, r *http.Request) error {
	const (
		rulesShown    = 12
		bucketsShown  = 10
		patternsShown = 8
	)
	fleet := a.Reporter.Gather(r.Context())
	answer := overview{
		Health:      a.Reporter.Health(),
		Coverage:    fleet.Coverage(),
		ShadowMode:  a.Decider.Answers.Shadow,
		SpanSeconds: activity.SampleInterval.Seconds(),
		Throttled:   []throttledView{},
	}
	answer.RulesVersions, answer.RulesRefusals = fleet.RulesInForce()
	answer.Calls, answer.Rules = fleet.Traffic(rulesShown)
	reveal := isTrue(r, "reveal")
	for _, bucket := range fleet.Throttled(bucketsShown) {
		answer.Throttled = append(answer.Throttled, viewThrottled(bucket, reveal))
	}
	answer.Unmatched = a.withNearest(first(fleet.Unmatched(), patternsShown))
	return respond(w, answer)
}

type throttledView struct {
	Domain   string `json:"domain"`
	Rule     string `json:"rule"`
	Limit    string `json:"limit"`
	Key      string `json:"key"`
	Consumer string `json:"consumer,omitempty"`
	Denials  int64  `json:"denials"`
}

func viewThrottled(bucket activity.ThrottledBucket, reveal bool) throttledView {
	parts := make([]string, len(bucket.Entries))
	for i, entry := range bucket.Entries {
		// A value that another replica kept out of its report stays masked whatever is asked.
		value := adminapi.Mask
		if reveal && entry.Value != nil {
			value = *entry.Value
		}
		parts[i] = entry.Key + "=" + value
	}
	view := throttledView{
		Domain:  bucket.Domain,
		Rule:    bucket.Rule,
		Limit:   bucket.Limit,
		Key:     strings.Join(parts, ","),
		Denials: bucket.Denials,
	}
	if reveal {
		view.Consumer = bucket.Consumer
	}
	return view
}

type replicaList struct {
	Items []activity.Replica `json:"items"`
	activity.Coverage
}

func (a *api) listReplicas(w http.ResponseWriter, r *http.Request) error {
	fleet := a.Reporter.Gather(r.Context())
	return respond(w, replicaList{Items: fleet.Replicas(), Coverage: fleet.Coverage()})
}
