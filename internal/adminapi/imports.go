package adminapi

import "time"

// ImportPatience is how long an import waits for a store that has failed, unless told otherwise.
const ImportPatience = 30 * time.Second

// Imported counts the records that an import wrote.
type Imported struct {
	Consumers int `json:"consumers"`
	Groups    int `json:"groups"`
	// Warnings counts the records that the export had marked as naming something that was
	// gone. They are imported as they are.
	Warnings int `json:"warnings,omitempty"`
	// Position is set in the answer to a step of a large import, as in a Step.
	Position string `json:"position,omitempty"`
	LossEnded
}

// LossEnded says whether Redis was known to have lost records, and this request ended that state.
type LossEnded struct {
	EndedLoss bool `json:"ended_loss,omitempty"`
}

// MaxChanges is how many changes one request can make. It is what Redis writes in one
// script, so that they land together or not at all.
const MaxChanges = 250

// ConsumerChanges is the body of one request of an import of consumers, which is called a step.
type ConsumerChanges struct {
	Changes []ConsumerChange `json:"changes"`
	// After is the Position from the answer to the step before. If Redis no longer has what
	// was written by then, the answer is 409, and the import must start again.
	After string `json:"after,omitempty"`
}

// A ConsumerChange sets the parts of a consumer that it gives, and creates the consumer if
// need be. A part that is nil or missing is left as it is, and one that is empty is cleared.
type ConsumerChange struct {
	ID    string  `json:"id"`
	Plan  *string `json:"plan,omitempty"`
	Group *string `json:"group,omitempty"`
	// CycleDay is cleared by 0.
	CycleDay *int `json:"cycle_day,omitempty"`
	// Overrides replaces all the overrides of each limit that it names. The values are as
	// override.Parse reads them.
	Overrides map[string]string `json:"overrides,omitempty"`
	// Replace clears the parts that are not given.
	Replace bool `json:"replace,omitempty"`
	// Delete removes the consumer.
	Delete bool `json:"delete,omitempty"`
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
	Results []ChangeResult `json:"results"`
	// Position stands for all that has been written so far. A client only passes it on, as
	// the next step's After.
	Position string `json:"position,omitempty"`
	// PolicyLost says that Redis is known to have lost records.
	PolicyLost bool `json:"policy_lost,omitempty"`
}

// A ChangeResult is what one change did, or would do.
type ChangeResult struct {
	Outcome Outcome `json:"outcome"`
	// Detail is, in a dry run, what would differ or why the change is refused.
	Detail string `json:"detail,omitempty"`
	// Expired counts the overrides that were left out because they have ended already.
	Expired int `json:"expired,omitempty"`
	// Warnings say what the change does that may not have been meant.
	Warnings []string `json:"warnings,omitempty"`
}
