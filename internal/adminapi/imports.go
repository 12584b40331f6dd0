package adminapi

import "time"

// ImportPatience is how long an import waits for a store that has failed, unless told otherwise.
const ImportPatience = 30 * time.Second

// Imported counts the records that an import wrote.
type Imported struct {
	Consumers int `json:"consumers"`
	Groups    int `json:"groups"`
	// Warnings counts those that the export had marked, which were taken unchecked.
	Warnings int `json:"warnings,omitempty"`
	LossEnded
}

// LossEnded says whether Redis had lost records, until this request.
type LossEnded struct {
	EndedLoss bool `json:"ended_loss,omitempty"`
}

// MaxChanges is how many changes one request can make. It is what Redis writes in one
// script, so that they land together or not at all.
const MaxChanges = 250

// ConsumerChanges is a step of an import of consumers.
type ConsumerChanges struct {
	Changes []ConsumerChange `json:"changes"`
	// After is the Position of the step before. If its writes have vanished, the answer is 409.
	After string `json:"after,omitempty"`
}

// A ConsumerChange sets the parts of a consumer that it gives, and makes it if need be.
type ConsumerChange struct {
	ID    string  `json:"id"`
	Plan  *string `json:"plan,omitempty"`
	Group *string `json:"group,omitempty"`
	// Overrides has all of each named limit's, as override.Parse reads them.
	Overrides map[string]string `json:"overrides,omitempty"`
	// Replace clears the parts that are not given.
	Replace bool `json:"replace,omitempty"`
	Delete  bool `json:"delete,omitempty"`
}

// An Outcome is what a change does.
type Outcome string

// The outcomes.
const (
	Added     Outcome = "added"
	Changed   Outcome = "changed"
	Unchanged Outcome = "unchanged"
	Deleted   Outcome = "deleted"
	Refused   Outcome = "refused"
)

// ChangeResults has a result for each change, in order.
type ChangeResults struct {
	Results    []ChangeResult `json:"results"`
	Position   string         `json:"position,omitempty"`
	PolicyLost bool           `json:"policy_lost,omitempty"`
}

// A ChangeResult is what one change did, or would do.
type ChangeResult struct {
	Outcome Outcome `json:"outcome"`
	// Detail is, in a dry run, what would differ or why the change is refused.
	Detail string `json:"detail,omitempty"`
	// Expired counts the overrides that were left out because they have ended already.
	Expired int `json:"expired,omitempty"`
}
