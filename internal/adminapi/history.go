package adminapi

import (
	"encoding/json"
	"time"
)

// Totals is what a consumer used in some time. People invoice from it, so amounts are exact
// decimals, which a float64 could not always hold.
type Totals struct {
	// Allowed and Denied count calls, by the answer that Envoy got.
	Allowed int64 `json:"allowed"`
	Denied  int64 `json:"denied"`
	// Requests is hits x cost, less refunds.
	Requests json.Number `json:"requests"`
	// Units has hits x cost x weight for each meter, after settlements and refunds.
	Units map[string]json.Number `json:"units"`
	// Estimated has each meter's units as they were first charged.
	Estimated map[string]json.Number `json:"estimated"`
	// DeniedBy counts denied calls, each under the limit that decided it.
	DeniedBy map[string]json.Number `json:"denied_by"`
	// OverLimit counts, for each limit, the calls that were over it and were allowed anyway.
	OverLimit map[string]json.Number `json:"over_limit"`
	// RefusedProbes counts denied calls of no hits.
	RefusedProbes json.Number `json:"refused_probes"`
}

// A Span is the time that an answer covers: what was asked for, in whole periods
// that are still kept.
type Span struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
}

// History is one consumer's hours or days, leaving out those with no usage.
type History struct {
	Span
	Step  string   `json:"step"`
	Items []Period `json:"items"`
}

// A Period is one hour or day of a consumer's history.
type Period struct {
	Start time.Time `json:"start"`
	Totals
}

// A UsageReportPage is one page of a usage report, which has every consumer's totals. A page may be
// empty and not be the last.
type UsageReportPage struct {
	Span
	Page[ConsumerTotals]
	// Progress is the share of the report that is done with this page, up to 1.
	Progress float64 `json:"progress"`
}

// ConsumerTotals is one row of a usage report. History keeps apart only so many ids that have
// no record, and pools the usage of the rest in one row, whose ID is empty.
type ConsumerTotals struct {
	ID string `json:"id"`
	Totals
}

// ParseTime reads a time in RFC 3339, or a date, which stands for its midnight in UTC.
func ParseTime(text string) (time.Time, bool) {
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return t, true
		}
	}
	return time.Time{}, false
}
