package adminapi

import "github.com/tollgate-rls/tollgate/backend/policy"

// MembersHeader is in the answer to deleting a group, and counts the consumers that name it.
const MembersHeader = "Tollgate-Members"

// A Record is a consumer or a group.
type Record struct {
	ID string `json:"id"`
	policy.Record
	// Warning says that its plan or its group has gone.
	Warning string `json:"warning,omitempty"`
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
	// ByPlan counts those on each plan. Consumers with no plan and no default are under "".
	ByPlan map[string]int `json:"by_plan"`
	// Members counts the consumers of each group on this page of groups.
	Members map[string]int `json:"members,omitempty"`
}
