package adminapi

// MembersHeader is in the answer to deleting a group, and counts the consumers that name it.
const MembersHeader = "Tollgate-Members"

// A RecordPage is part of a list of consumers or groups.
type RecordPage struct {
	Page[Record]
	Totals *RecordTotals `json:"totals,omitempty"`
}

// RecordTotals count the records on all the pages of a list.
type RecordTotals struct {
	Total int `json:"total"`
	// ByPlan has "" for consumers with no plan and no default.
	ByPlan map[string]int `json:"by_plan"`
	// Members counts the consumers of each group on this page of groups.
	Members map[string]int `json:"members,omitempty"`
}
