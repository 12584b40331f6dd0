package adminapi

import (
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// Usage is the buckets of a call or a consumer.
type Usage struct {
	Buckets []Bucket `json:"buckets"`
	Notes   []string `json:"notes,omitempty"`
	// NextCall is what all the limits together would do to one more call.
	NextCall NextCall `json:"next_call"`
}

// A Bucket is how a limit prices a call, and what its bucket holds.
type Bucket struct {
	// ID names the bucket, and any ban of it.
	ID         string `json:"id"`
	Descriptor string `json:"descriptor"`
	descriptors.Sum
	// Used and Remaining are in the limit's own unit, and not in internal tokens.
	Used      config.Amount `json:"used"`
	Remaining config.Amount `json:"remaining"`
	// Exceeded says that the limit has no room for the call.
	Exceeded bool `json:"exceeded"`
	// ResetSeconds is how long it is until the bucket is full again.
	ResetSeconds int64 `json:"reset_seconds"`
	// WaitSeconds is how long it is until the bucket has room for the call.
	WaitSeconds int64 `json:"wait_seconds"`
	// HolderID names the consumer or the group whose bucket it is.
	HolderID string `json:"holder_id,omitempty"`
	// For has the entries that the limit counts per, other than the consumer's id.
	For string `json:"for,omitempty"`
	// Shared marks, in a consumer's usage, a rule's bucket that is not that consumer's alone.
	Shared bool `json:"shared,omitempty"`
	// Verdict and Summary say what this limit alone would do to the call, as in a NextCall.
	Verdict Verdict `json:"verdict"`
	Summary string  `json:"summary"`
	// WasReset marks, in the answer to a reset, the buckets that it chose.
	WasReset bool `json:"was_reset,omitempty"`
}
