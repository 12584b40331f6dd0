package adminapi

import "github.com/tollgate-rls/tollgate/descriptors"

// A Verdict is what a dry run of the decision says would become of a call.
type Verdict string

// The verdicts.
const (
	Passes Verdict = "passes"
	// WouldBeThrottled says that the call passes only because of shadow mode.
	WouldBeThrottled Verdict = "would_be_throttled"
	// Held says that the call waits before it passes.
	Held Verdict = "held"
	// SomePass says that of several kinds of call, some pass and some are denied.
	SomePass Verdict = "some_pass"
	// Throttled says that the call is denied until some time has passed.
	Throttled Verdict = "throttled"
	// Never says that the call is denied, and that no wait would help.
	Never Verdict = "never"
)

// Denies reports whether every call that the verdict is about is denied.
func (v Verdict) Denies() bool { return v == Throttled || v == Never }

// A NextCall is what a call would get if it were made now.
type NextCall struct {
	// Call is set in Calls alone, and has the entries that tell this call from the others.
	Call    string  `json:"call,omitempty"`
	Verdict Verdict `json:"verdict"`
	// Summary is the verdict and its wait in words, such as "throttled for 9 hours".
	Summary string `json:"summary"`
	// WaitSeconds is how long the call is held, or how long until it would pass.
	WaitSeconds int64 `json:"wait_seconds,omitempty"`
	// Limit and Holder name the limit that decides. Reason is the rule key behind its answer, if
	// that is not the rate itself.
	Limit  string             `json:"limit,omitempty"`
	Holder descriptors.Holder `json:"holder,omitempty"`
	Reason string             `json:"reason,omitempty"`
	// Outage says that Redis is away, so that another replica may answer otherwise.
	Outage bool `json:"outage,omitempty"`
	// Calls has each kind of call, if only some pass.
	Calls []NextCall `json:"calls,omitempty"`
}
