package adminapi

import (
	"strconv"

	"github.com/tollgate-rls/tollgate/backend/policy"
)

// MembersHeader is in the answer to deleting a group, and counts the consumers that name it.
const MembersHeader = "Tollgate-Members"

// A Record is a consumer or a group.
type Record struct {
	ID string `json:"id"`
	policy.Record
	// PlanFrom is the entry that names a consumer's plan, if its record does not and the rules say so.
	PlanFrom string `json:"plan_from,omitempty"`
	// Warning says that its plan or its group has gone, or that an override does nothing.
	Warning string `json:"warning,omitempty"`
	// ChangeWarnings are only in the answer to a write. They say what it did that may not have been meant.
	ChangeWarnings []string `json:"change_warnings,omitempty"`
}

// CycleDayText returns a record's cycle day as lists and tables have it, which is "" for none.
func CycleDayText(day int) string {
	if day == 0 {
		return ""
	}
	return strconv.Itoa(day)
}

// A RecordPage is part of a list of consumers or groups.
type RecordPage struct {
	Page[Record]
	// Totals is nil unless they were asked for. The first release never sends them.
	Totals *RecordTotals `json:"totals,omitempty"`
	// PolicyLost says that Redis has lost records, so the list may lack some.
	PolicyLost bool `json:"policy_lost,omitempty"`
}

// RecordTotals count the records on all the pages of a list.
type RecordTotals struct {
	Total int `json:"total"`
	// ByPlan counts those on each plan. Consumers with no plan and no default are under "", and
	// so are those whose calls name their plan.
	ByPlan map[string]int `json:"by_plan"`
	// PlanFrom is the entry that names the plans of those under "", if the rules have one.
	PlanFrom string `json:"plan_from,omitempty"`
	// Members counts the consumers of each group on this page of groups.
	Members map[string]int `json:"members,omitempty"`
}
