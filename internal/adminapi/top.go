package adminapi

import (
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// Top is the consumers that are throttled, and then those nearest to a limit.
type Top struct {
	Items []RankedConsumer `json:"items"`
	// Checked counts the consumers that were compared. Complete is false if there are more.
	Checked  int  `json:"checked"`
	Complete bool `json:"complete"`
}

// A RankedConsumer is one row of Top: a consumer, and how near it is to its limits.
type RankedConsumer struct {
	ID string `json:"id"`
	// Registered is false for an id that has no record.
	Registered bool   `json:"registered"`
	Plan       string `json:"plan,omitempty"`
	Group      string `json:"group,omitempty"`
	// PlanAssumed says that Plan is only the default, and the consumer's calls may name another.
	PlanAssumed bool `json:"plan_assumed,omitempty"`
	// Throttled is whether its next call would be denied or delayed, or one kind of its calls would.
	Throttled bool     `json:"throttled"`
	NextCall  NextCall `json:"next_call"`
	// Denials is a lower bound on how many of its calls were lately denied, including those
	// of its end users.
	Denials int64 `json:"denials"`
	// Share is the part of Nearest that is used.
	Share float64 `json:"share"`
	// Nearest is the limit that decides NextCall if one does, and otherwise the most used.
	Nearest *Level `json:"nearest,omitempty"`
}

// A Level is how much of a bucket is used. Its fields mean what those of a Bucket do.
type Level struct {
	Name         string             `json:"name"`
	Holder       descriptors.Holder `json:"holder"`
	Meter        string             `json:"meter,omitempty"`
	Used         config.Amount      `json:"used"`
	Burst        config.Amount      `json:"burst"`
	ResetSeconds int64              `json:"reset_seconds"`
	WaitSeconds  int64              `json:"wait_seconds"`
}
