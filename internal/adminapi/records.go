package adminapi

import (
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// MembersHeader is in the answer to deleting a group, and counts the consumers that name it.
const MembersHeader = "Tollgate-Members"

// A RecordPage is part of a list of consumers or groups.
type RecordPage struct {
	Page[Record]
	Totals *RecordTotals `json:"totals,omitempty"`
	// PolicyLost says that Redis has lost records, so the list may lack some.
	PolicyLost bool `json:"policy_lost,omitempty"`
}

// RecordTotals count the records on all the pages of a list.
type RecordTotals struct {
	Total int `json:"total"`
	// ByPlan has "" for consumers with no plan and no default.
	ByPlan map[string]int `json:"by_plan"`
	// Members counts the consumers of each group on this page of groups.
	Members map[string]int `json:"members,omitempty"`
}

// Top is the consumers that are throttled, and then those nearest to a limit.
type Top struct {
	Items []Standing `json:"items"`
	// Checked counts the consumers that were compared. Complete is false if there are more.
	Checked  int  `json:"checked"`
	Complete bool `json:"complete"`
}

// A Standing is how near a consumer is to its limits.
type Standing struct {
	ID         string `json:"id"`
	Registered bool   `json:"registered"`
	Plan       string `json:"plan,omitempty"`
	Group      string `json:"group,omitempty"`
	// Throttled is whether its next call would be denied or delayed.
	Throttled bool `json:"throttled"`
	// Denials is a lower bound on its recent ones, which include those of its end users.
	Denials int64 `json:"denials"`
	// Share is the part of Nearest that is used.
	Share   float64 `json:"share"`
	Nearest *Level  `json:"nearest,omitempty"`
}

// A Level is how much of a bucket is used.
type Level struct {
	Name         string             `json:"name"`
	Holder       descriptors.Holder `json:"holder"`
	Meter        string             `json:"meter,omitempty"`
	Used         config.Amount      `json:"used"`
	Burst        config.Amount      `json:"burst"`
	ResetSeconds int64              `json:"reset_seconds"`
	WaitSeconds  int64              `json:"wait_seconds"`
}
