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
	// Unsettled counts, for each meter that settles, the calls that still stand at no true amount.
	Unsettled map[string]json.Number `json:"unsettled,omitzero"`
}

// A Span is the time that an answer covers: what was asked for, in whole periods
// that are still kept.
type Span struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
}

// A Gap is a time whose usage may have been more than the history has.
type Gap struct {
	Span
	Cause string `json:"cause"`
}

// String words the gap for an error or a note.
func (g Gap) String() string {
	return "usage from " + g.From.Format(time.RFC3339) + " until " + g.To.Format(time.RFC3339) + " may be missing, since " + g.Cause
}

// IncompleteReport starts the refusal of a report that has gaps.
const IncompleteReport = "the report is incomplete"

// History is one consumer's or group's hours or days, leaving out those with no usage.
type History struct {
	Span
	Step  string   `json:"step"`
	Items []Period `json:"items"`
	// Columns is as in a UsageReportPage.
	Columns []string `json:"columns,omitzero"`
	// Gaps says what the items may lack.
	Gaps []Gap `json:"gaps,omitempty"`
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
	// Columns names the figures that the rules can count, such as units.tokens, whether or not
	// any row has them. Rows can have others too. It is nil only from an earlier release.
	Columns []string `json:"columns,omitzero"`
	// Gaps says what a partial report may lack. The last page has them all.
	Gaps []Gap `json:"gaps,omitempty"`
}

// ConsumerTotals is one row of a usage report. History keeps apart only so many ids that have
// no record, and pools the usage of the rest in one row, whose ID is empty.
type ConsumerTotals struct {
	ID string `json:"id"`
	Totals
	// Plan and Group are those that the consumer had when it made its calls. If it had several,
	// they name them all, as in "free + pro", and Parts has the usage under each.
	Plan  string `json:"plan"`
	Group string `json:"group"`
	Parts []Part `json:"parts,omitempty"`
	// Assumed is set if some of the usage was stored with no plan or group, and is put under today's.
	Assumed bool `json:"assumed,omitempty"`

	// Start and End are those of the row's cycle, in a report by cycles.
	Start time.Time `json:"start,omitzero"`
	End   time.Time `json:"end,omitzero"`
	// CycleChanged is set if the consumer also has usage in a cycle that overlaps this one.
	// Each call is in only one of the two.
	CycleChanged bool `json:"cycle_changed,omitempty"`
}

// A Part is what a consumer used under one plan and in one group.
type Part struct {
	Plan  string `json:"plan"`
	Group string `json:"group"`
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
