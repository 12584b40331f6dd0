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
	RulesTriedAt time.Time `json:"rules_tried_at,omitzero"`
	RulesError   string    `json:"rules_error,omitempty"`
}

type overview struct {
	Health
	SpanSeconds float64        `json:"span_seconds"`
	Calls       Traffic        `json:"calls"`
	Rules       []ruleTraffic  `json:"rules"`
	Throttled   []throttledKey `json:"throttled"`
}

func (a *api) overview(w http.ResponseWriter, r *http.Request) error {
	const rulesShown, keysShown = 12, 10
	o := overview{Health: a.Health(), SpanSeconds: SampleInterval.Seconds()}
	o.Calls, o.Rules = a.Activity.busiest(rulesShown)
	o.Throttled = a.Activity.throttled.top(keysShown, r.URL.Query().Get("reveal") == "true")
	return respond(w, o)
}
