package adminapi

import (
	"encoding/json"
	"time"
)

// Totals is what a consumer used in some time. Amounts are exact decimals.
type Totals struct {
	Allowed       int64                  `json:"allowed"`
	Denied        int64                  `json:"denied"`
	Requests      json.Number            `json:"requests"`
	Units         map[string]json.Number `json:"units"`
	Estimated     map[string]json.Number `json:"estimated"`
	DeniedBy      map[string]json.Number `json:"denied_by"`
	OverLimit     map[string]json.Number `json:"over_limit"`
	RefusedProbes json.Number            `json:"refused_probes"`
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

// A Report is a page of every consumer's totals. A page may be empty and not the last.
type Report struct {
	Span
	Page[ConsumerTotals]
	// Progress is the share of the report that is done with this page, up to 1.
	Progress float64 `json:"progress"`
}

// ConsumerTotals is one row of a report. With an empty ID, it is of all the ids that were pooled.
type ConsumerTotals struct {
	ID string `json:"id"`
	Totals
}

// ParseTime reads a time in RFC 3339, or a date, which stands for its midnight in UTC.
func ParseTime(text string) (t time.Time, ok bool) {
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return t, true
		}
	}
	return t, false
}
