package admin

import (
	"net/http"
	"time"
)

// Health is the state of this replica's store and rules.
type Health struct {
	Replica      string    `json:"replica"`
	Store        string    `json:"store"`
	StoreUp      bool      `json:"store_up"`
	Replicas     int       `json:"replicas"`
	PolicyLasts  bool      `json:"policy_lasts"`
	PolicyLost   bool      `json:"policy_lost"`
	RulesTriedAt time.Time `json:"rules_tried_at,omitzero"`
	RulesError   string    `json:"rules_error,omitempty"`
}

// An overview's Health is this replica's. The rest is of all that it covers.
type overview struct {
	Health
	coverage
	RulesVersions int             `json:"rules_versions"`
	RulesRefusals int             `json:"rules_refusals"`
	SpanSeconds   float64         `json:"span_seconds"`
	Calls         Traffic         `json:"calls"`
	Rules         []ruleTraffic   `json:"rules"`
	Throttled     []throttledView `json:"throttled"`
	Unmatched     []unmatchedView `json:"unmatched"`
}

func (a *api) overview(w http.ResponseWriter, r *http.Request) error {
	const rulesShown, keysShown, patternsShown = 12, 10, 8
	f := a.Reporter.gather(r.Context())
	o := overview{Health: a.Reporter.Health(), coverage: f.coverage(), SpanSeconds: SampleInterval.Seconds(), Throttled: []throttledView{}}
	o.RulesVersions, o.RulesRefusals = f.rulesAcross()
	o.Calls, o.Rules = f.traffic(rulesShown)
	for _, key := range f.throttled(keysShown) {
		o.Throttled = append(o.Throttled, key.view(r.URL.Query().Get("reveal") == "true"))
	}
	o.Unmatched = a.withNearest(first(f.unmatched(), patternsShown))
	return respond(w, o)
}
